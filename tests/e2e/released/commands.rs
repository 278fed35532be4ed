//! Lists a program's commands and flags, from its `--help` and its zsh completions.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use super::listing::{EXCLUDES, Listing};

/// Each spelling of a flag, with its properties.
type Flags = BTreeMap<String, BTreeSet<String>>;

pub fn of_program(program: &str) -> Listing {
    let print = |arguments: &[&str]| {
        let output = Command::new(program).args(arguments).env_clear().output().unwrap();
        assert!(output.status.success(), "{program} {arguments:?} failed: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    list(&|path| print(&[path, &["--help"]].concat()), &print(&["completions", "zsh"]))
}

/// `help` gives the help of the command at a path.
pub fn list(help: &dyn Fn(&[&str]) -> String, zsh: &str) -> Listing {
    let mut pages = BTreeMap::new();
    read_pages(help, &[], &mut pages);
    add_rules(zsh, &mut pages);

    // What every command has is listed once.
    let mut global = pages["cutover"].flags.clone();
    global.retain(|flag, properties| {
        pages.values().all(|page| page.flags.get(flag) == Some(properties))
    });
    let mut listing = Listing::default();
    for (flag, properties) in &global {
        properties.iter().for_each(|property| listing.add(&format!("* {flag}"), property));
    }
    for (command, page) in &pages {
        listing.add(command, "is a command");
        for (suffix, property) in &page.properties {
            listing.add(format!("{command} {suffix}").trim_end(), property);
        }
        for (flag, properties) in page.flags.iter().filter(|(flag, _)| !global.contains_key(*flag))
        {
            properties
                .iter()
                .for_each(|property| listing.add(&format!("{command} {flag}"), property));
        }
    }
    listing
}

#[derive(Default)]
struct Page {
    flags: Flags,
    /// Of the command and its positional arguments, each with what follows the command in its subject.
    properties: Vec<(String, String)>,
    /// Aliases among them.
    subcommands: Vec<String>,
}

fn read_pages(help: &dyn Fn(&[&str]) -> String, path: &[&str], pages: &mut BTreeMap<String, Page>) {
    let page = read_page(&help(path));
    for name in &page.subcommands {
        read_pages(help, &[path, &[name.as_str()]].concat(), pages);
    }
    pages.insert([&["cutover"], path].concat().join(" "), page);
}

/// One command, argument or flag of a help page.
struct Entry {
    heading: String,
    /// Such as `-n, --lines <LINES>`.
    syntax: String,
    description: String,
}

fn entries<'a>(lines: impl Iterator<Item = &'a str>) -> Vec<Entry> {
    let mut entries: Vec<Entry> = Vec::new();
    let mut heading = "";
    for line in lines.filter(|line| !line.trim().is_empty()) {
        let text = line.trim_start();
        match line.len() - text.len() {
            0 => heading = text,
            2 | 6 if heading.ends_with(':') => {
                let (syntax, description) = text.split_once("  ").unwrap_or((text, ""));
                entries.push(Entry {
                    heading: heading.into(),
                    syntax: syntax.into(),
                    description: description.into(),
                });
            }
            _ => entries.last_mut().into_iter().for_each(|entry| {
                entry.description += &format!("\n{text}");
            }),
        }
    }
    entries
}

impl Entry {
    /// What clap has put in `[label: …]`.
    fn note(&self, label: &str) -> Option<&str> {
        Some(self.description.rsplit_once(&format!("[{label}: "))?.1.split_once(']')?.0)
    }

    fn notes(&self, labels: &[&str]) -> Vec<&str> {
        labels
            .iter()
            .filter_map(|label| self.note(label))
            .flat_map(|note| note.split(", "))
            .collect()
    }

    fn aliases(&self) -> Vec<&str> {
        self.notes(&["alias", "aliases"])
    }

    fn choices(&self) -> Vec<&str> {
        let described =
            self.description.split_once("Possible values:").map_or("", |(_, list)| list);
        let described =
            described.lines().filter_map(|line| line.strip_prefix("- ")?.split(':').next());
        described.chain(self.notes(&["possible values"])).collect()
    }

    fn value_properties(&self) -> Vec<String> {
        let choices = self.choices();
        let mut properties: Vec<_> =
            choices.iter().map(|choice| format!("accepts {choice}")).collect();
        if !choices.is_empty() {
            properties.push("requires one of its listed values".into());
        }
        if let Some(variable) = self.note("env") {
            properties.push(format!("reads {}", variable.split('=').next().unwrap()));
        }
        // A default of several words is prose, which may be reworded.
        if let Some(default) = self.note("default").filter(|default| !default.contains(' ')) {
            properties.push(format!("defaults to {default}"));
        }
        if self.syntax.ends_with("...") {
            properties.push("repeats".into());
        }
        properties
    }
}

fn read_page(help: &str) -> Page {
    let mut lines = help.lines().skip_while(|line| !line.starts_with("Usage: "));
    let usage: Vec<_> = lines.next().expect("the help has no usage").split(' ').collect();
    let mut page = Page::default();
    let mut position = 0;
    for entry in entries(lines) {
        if entry.heading == "Commands:" {
            if entry.syntax != "help" {
                page.subcommands.push(entry.syntax.clone());
                page.subcommands.extend(entry.aliases().into_iter().map(String::from));
            }
        } else if entry.syntax.starts_with('-') {
            page.add_flag(&entry);
        } else if entry.syntax.starts_with(['<', '[']) {
            position += 1;
            page.add_positional(&entry, position);
        }
    }
    // The usage has `[OPTIONS]` for all but the flags that are required, alone or as `<--one|--other>`.
    for word in
        usage.iter().filter(|word| word.trim_start_matches('<').starts_with("--") && word.len() > 2)
    {
        page.properties.push((String::new(), format!("requires {word}")));
    }
    if !page.subcommands.is_empty() && usage.last() == Some(&"<COMMAND>") {
        page.properties.push((String::new(), "requires a subcommand".into()));
    }
    page
}

impl Page {
    fn add_flag(&mut self, entry: &Entry) {
        let words = entry.syntax.split([' ', ',', '[', '=', '.']);
        let spellings: Vec<_> =
            words.filter(|word| word.starts_with('-')).chain(entry.aliases()).collect();
        let mut properties = entry.value_properties();
        let is_optional = entry.syntax.contains('[');
        if entry.syntax.contains('<') {
            properties.push("takes a value".into());
        }
        if is_optional || !entry.syntax.contains('<') {
            properties.push("works with no value".into());
        }
        for spelling in &spellings {
            let others = spellings.iter().filter(|other| *other != spelling);
            let own = self.flags.entry(spelling.to_string()).or_default();
            own.extend(properties.iter().cloned());
            own.extend(others.map(|other| format!("means {other}")));
        }
    }

    fn add_positional(&mut self, entry: &Entry, position: usize) {
        let subject = format!("argument {position}");
        for property in entry.value_properties().into_iter().chain(["takes a value".into()]) {
            self.properties.push((subject.clone(), property));
        }
        if entry.syntax.starts_with('<') {
            self.properties.push((String::new(), format!("requires {subject}")));
        }
        // It may be renamed, but while it has its name it keeps its place.
        let name = entry.syntax.trim_matches(['<', '>', '[', ']', '.']);
        self.properties.push((format!("<{name}>"), format!("requires position {position}")));
    }
}

/// Help does not say which flags repeat or exclude one another. zsh's `'(--image)*--ref=[…` does.
fn add_rules(zsh: &str, pages: &mut BTreeMap<String, Page>) {
    let mut parents = Vec::new();
    let mut command = "cutover";
    for line in zsh.lines() {
        if line.trim() == "case $line[1] in" {
            parents.push(command);
        } else if line == "        esac" {
            parents.pop();
        } else if let Some(name) =
            line.trim().strip_prefix('(').and_then(|rest| rest.strip_suffix(')'))
        {
            // Neither the completer's state `    (cutover)` nor its `(( arithmetic ))` is a command.
            if !line.starts_with("    (") && !name.starts_with('(') {
                command = name;
            }
        } else if let Some((rule, _)) =
            line.strip_prefix('\'').and_then(|rest| rest.split_once('['))
        {
            let (excluded, flag) =
                rule.trim_start_matches('(').split_once(')').unwrap_or(("", rule));
            let path = [&parents[..], &[command]].concat().join(" ");
            let Some(page) = pages.get_mut(&path) else { continue };
            let Some(properties) = page.flags.get_mut(flag.trim_matches(['*', '=', '+'])) else {
                continue;
            };
            // Its description lacks what clap adds to the help, so a default that it has is prose.
            let description = line.replace('\\', "");
            properties.retain(|property| {
                let default = property.strip_prefix("defaults to ");
                default
                    .is_none_or(|default| !description.contains(&format!("[default: {default}]")))
            });
            properties.extend(flag.starts_with('*').then(|| "repeats".into()));
            properties
                .extend(excluded.split_whitespace().map(|other| format!("{EXCLUDES}{other}")));
        }
    }
}
