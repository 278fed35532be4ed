//! The files of a module do not import one another in a cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use regex::Regex;

/// The modules that are held to this. The others have types whose methods span several files.
const MODULES: [&str; 5] = ["cli", "deploy", "router", "runtime", "stages"];

static COMMENT: LazyLock<Regex> = LazyLock::new(|| compile(r"(?m)^ *//.*"));
static USE_ITEM: LazyLock<Regex> = LazyLock::new(|| compile(r"(?m)^ *(pub[(a-z)]* )?use ([^;]+);"));
static INNERMOST_GROUP: LazyLock<Regex> = LazyLock::new(|| compile(r"([\w:]+::)\{([^{}]*)\}"));
static PATH: LazyLock<Regex> = LazyLock::new(|| compile(r"\w+(::\w+)+"));

fn compile(pattern: &str) -> Regex {
    Regex::new(pattern).unwrap()
}

/// The paths that one file names, each starting from the crate's root.
#[derive(Default)]
struct Paths {
    used: Vec<String>,
    /// The targets of its `pub use` items, which count as imports only of those who use them.
    reexported: Vec<String>,
}

/// Expands `a::{b, c::{d, self}}` to `a::b`, `a::c::d` and `a::c`.
fn expand(tree: &str) -> Vec<String> {
    let mut tree = tree.to_owned();
    while INNERMOST_GROUP.is_match(&tree) {
        let distribute = |group: &regex::Captures| {
            let items = group[2].split(',').map(str::trim).filter(|item| !item.is_empty());
            items.map(|item| format!("{}{item}", &group[1])).collect::<Vec<_>>().join(",")
        };
        tree = INNERMOST_GROUP.replace_all(&tree, distribute).into();
    }
    let without_alias = |path: &str| path.split(" as ").next().unwrap().replace("::self", "");
    tree.split(',').map(without_alias).collect()
}

/// Rewrites a path that appears in `module` so that it starts from the crate's root.
fn absolute(module: &str, path: &str) -> String {
    if let Some(rest) = path.strip_prefix("crate::") {
        rest.into()
    } else if let Some(rest) = path.strip_prefix("super::") {
        absolute(module.rsplit_once("::").map_or("", |(parent, _)| parent), rest)
    } else {
        format!("{module}::{}", path.trim_start_matches("self::"))
    }
}

fn paths(module: &str, code: &str) -> Paths {
    let code = COMMENT.replace_all(code, "");
    let mut paths = Paths::default();
    for item in USE_ITEM.captures_iter(&code) {
        let list = if item.get(1).is_some() { &mut paths.reexported } else { &mut paths.used };
        list.extend(expand(&item[2]).iter().map(|path| absolute(module, path)));
    }
    let body = USE_ITEM.replace_all(&code, "");
    paths.used.extend(PATH.find_iter(&body).map(|path| absolute(module, path.as_str())));
    // A file that uses what it re-exports imports it too.
    let words: BTreeSet<_> = body.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
    let is_used = |path: &&String| words.contains(path.rsplit("::").next().unwrap());
    paths.used.extend(paths.reexported.iter().filter(is_used).cloned());
    paths
}

/// The module whose file defines `path`, following re-exports.
fn definer<'a>(modules: &'a BTreeMap<String, Paths>, path: &str) -> Option<&'a str> {
    let path = format!("{path}::");
    let (module, paths) =
        modules.iter().rfind(|(name, _)| path.starts_with(&format!("{name}::")))?;
    let item = path[module.len() + 2..].split("::").next().unwrap();
    match paths.reexported.iter().find(|target| target.ends_with(&format!("::{item}"))) {
        Some(target) if *target != format!("{module}::{item}") => definer(modules, target),
        _ => Some(module),
    }
}

/// The imports among `files` that are in a cycle, or between two cycles.
fn cyclic_imports<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Vec<String> {
    let mut modules = BTreeMap::new();
    for (file, code) in files {
        let module = file.trim_end_matches(".rs").trim_end_matches("/mod").replace('/', "::");
        modules.insert(module.clone(), paths(&module, code));
    }
    let mut imports = BTreeSet::new();
    for (module, paths) in &modules {
        let others = paths.used.iter().filter_map(|path| definer(&modules, path));
        imports.extend(others.filter(|other| other != module).map(|other| (&**module, other)));
    }
    // An import is in no cycle if nothing imports its source, or its target imports nothing.
    loop {
        let (sources, targets): (BTreeSet<_>, BTreeSet<_>) = imports.iter().copied().unzip();
        let count = imports.len();
        imports.retain(|(source, target)| targets.contains(source) && sources.contains(target));
        if imports.len() == count {
            return imports.iter().map(|(source, target)| format!("{source} > {target}")).collect();
        }
    }
}

#[test]
fn the_files_of_a_module_import_one_another_in_no_cycle() {
    let sources = super::sources();
    let files = sources.iter().map(|(file, code)| (file.as_str(), code.as_str()));
    let checked = files.filter(|(file, _)| MODULES.contains(&file.split('/').next().unwrap()));
    assert_eq!(cyclic_imports(checked), [""; 0]);
}

#[test]
fn a_cycle_is_found_through_reexports_and_parents() {
    let parent = ("m/mod.rs", "pub use a::A;\npub use b::B;");
    let a = ("m/a.rs", "use super::{B, c::{self, C}};");
    assert_eq!(cyclic_imports([parent, a, ("m/b.rs", ""), ("m/c.rs", "")]), [""; 0]);
    let b = ("m/b.rs", "fn f() { crate::m::A::new() }");
    assert_eq!(cyclic_imports([parent, a, b, ("m/c.rs", "")]), ["m::a > m::b", "m::b > m::a"]);
    let parent = ("m/mod.rs", "struct Shared;\nfn f() { c::run() }");
    let c = ("m/c.rs", "use super::Shared;");
    assert_eq!(cyclic_imports([parent, c]), ["m > m::c", "m::c > m"]);
}
