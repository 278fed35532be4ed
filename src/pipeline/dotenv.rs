//! `.env` files. Nothing in a value is expanded: `$HOME` stays those five characters.

use crate::model::{Variables, names, text};

/// Every variable in the file, or the first mistake with its line. No value is ever quoted back.
pub fn parse(bytes: &[u8]) -> Result<Variables, String> {
    let source = text::decode(bytes)?;
    let mut variables = Variables::new();
    let mut rest = source.trim_start();
    while !rest.is_empty() {
        rest = if rest.starts_with('#') {
            split_line(rest).1
        } else {
            let (name, value, after) = entry(rest).map_err(|mistake| {
                let line = source[..source.len() - rest.len()].matches('\n').count() + 1;
                format!("line {line}: {mistake}")
            })?;
            variables.insert(name.into(), value);
            after
        }
        .trim_start();
    }
    Ok(variables)
}

/// A file that [`parse`] reads back as the same variables.
pub fn write(variables: &Variables) -> String {
    let line = |(name, value): (&String, &String)| {
        if value.chars().all(|c| c.is_alphanumeric() || "-_.,:/@+=%".contains(c)) {
            return format!("{name}={value}\n");
        }
        let escapes = [('\\', "\\\\"), ('"', "\\\""), ('$', "\\$"), ('\n', "\\n"), ('\r', "\\r")];
        let escaped = escapes
            .iter()
            .fold(value.clone(), |value, (plain, escape)| value.replace(*plain, escape));
        format!("{name}=\"{escaped}\"\n")
    };
    variables.iter().map(line).collect()
}

fn split_line(text: &str) -> (&str, &str) {
    text.split_once('\n').unwrap_or((text, ""))
}

fn entry(text: &str) -> Result<(&str, String, &str), String> {
    let equals = split_line(text).0.find('=').ok_or("expected NAME=value")?;
    let name = match text[..equals].split_whitespace().collect::<Vec<_>>()[..] {
        [name] | ["export", name] => name,
        _ => return Err("expected one name before the `=`".into()),
    };
    names::variable(name)?;
    let raw = &text[equals + 1..];
    let trimmed = raw.trim_start_matches([' ', '\t']);
    let (value, rest) = match trimmed.chars().next() {
        Some(quote @ ('"' | '\'' | '`')) => {
            let (value, after) = quoted(&trimmed[1..], quote).ok_or_else(|| {
                format!("the value of {name} opens a {quote} that is never closed")
            })?;
            let (tail, rest) = split_line(after);
            if !tail.trim().is_empty() && !tail.trim().starts_with('#') {
                return Err(format!("the value of {name} goes on after its closing {quote}"));
            }
            (value, rest)
        }
        _ => {
            let (line, rest) = split_line(raw);
            let comment = [" #", "\t#"].iter().filter_map(|mark| line.find(mark)).min();
            (line[..comment.unwrap_or(line.len())].trim().into(), rest)
        }
    };
    names::value(name, &value)?;
    Ok((name, value, rest))
}

/// The value up to the closing `quote`, and what follows it. Only double quotes have escapes.
fn quoted(text: &str, quote: char) -> Option<(String, &str)> {
    let mut value = String::new();
    let mut chars = text.chars();
    loop {
        match chars.next()? {
            c if c == quote => return Some((value, chars.as_str())),
            '\\' if quote == '"' => match chars.next()? {
                'n' => value.push('\n'),
                'r' => value.push('\r'),
                't' => value.push('\t'),
                c @ ('"' | '\\' | '$') => value.push(c),
                c => value.extend(['\\', c]),
            },
            c => value.push(c),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_arrive_as_they_were_meant() {
        let file = "\u{feff}# note\r\nexport A=1.10\r\n\r\n B = two words # why\r\nC=a#b\r\n\
                    D=\"x\\n\\\"y\\\" # kept\" # dropped\r\nE='$HOME\\n'\r\nF=\"one\r\ntwo\"\r\nG=\r\n\
                    H=a=b\r\nI= # nothing\r\nexport=no";
        let expected = [
            ("A", "1.10"),
            ("B", "two words"),
            ("C", "a#b"),
            ("D", "x\n\"y\" # kept"),
            ("E", "$HOME\\n"),
            ("F", "one\ntwo"),
            ("G", ""),
            ("H", "a=b"),
            ("I", ""),
            ("export", "no"),
        ];
        let expected = Variables::from(expected.map(|(name, value)| (name.into(), value.into())));
        assert_eq!(parse(write(&expected).as_bytes()).as_ref(), Ok(&expected));
        assert_eq!(parse(file.as_bytes()), Ok(expected));
    }

    #[test]
    fn a_mistake_names_its_line_and_not_its_value() {
        for (file, expected) in [
            ("A=1\nhunter2\n", "line 2: expected NAME=value"),
            ("A=1\n\nB=\"hunter2\n", "line 3: the value of B opens a \" that is never closed"),
            ("A='hunter'2\n", "line 1: the value of A goes on after its closing '"),
            ("A B=hunter2\n", "line 1: expected one name before the `=`"),
        ] {
            assert_eq!(parse(file.as_bytes()), Err(expected.into()));
        }
    }
}
