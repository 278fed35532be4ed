//! Parses and writes values in the quoting styles of various tools.
//!
//! Each parser takes the text after the opening quote, and returns the value and what follows it,
//! or `None` if the quote is never closed.

/// A value without its quotes and escapes.
#[derive(Default)]
pub struct Value {
    pub text: String,
    /// The offset of each `$` that is not quoted or escaped, and so can start a reference.
    pub dollars: Vec<usize>,
}

/// A value and the text after it, or `None` if a quote is never closed.
type Parsed<'t> = Option<(Value, &'t str)>;

impl Value {
    /// Creates a value in which no `$` starts a reference.
    pub fn literal(text: &str) -> Self {
        Self { text: text.into(), dollars: Vec::new() }
    }

    /// Creates a value in which every `$` can start a reference.
    pub fn expandable(text: &str) -> Self {
        Self { text: text.into(), dollars: text.match_indices('$').map(|(at, _)| at).collect() }
    }

    fn push_expandable(&mut self, c: char) {
        if c == '$' {
            self.dollars.push(self.text.len());
        }
        self.text.push(c);
    }

    fn append(&mut self, other: &Self) {
        self.dollars.extend(other.dollars.iter().map(|at| at + self.text.len()));
        self.text += &other.text;
    }
}

/// Parses double quotes in a `.env` file. Dokku and Heroku also escape `!` and the backtick.
pub fn double(text: &str) -> Parsed<'_> {
    double_with(text, |escape| match escape {
        'n' => Some('\n'),
        'r' => Some('\r'),
        't' => Some('\t'),
        '!' => Some('!'),
        other => shell_escape(other),
    })
}

fn shell_escape(escape: char) -> Option<char> {
    "\"\\$`".contains(escape).then_some(escape)
}

fn double_with(text: &str, unescape: fn(char) -> Option<char>) -> Parsed<'_> {
    let mut value = Value::default();
    let mut chars = text.chars();
    loop {
        match chars.next()? {
            '"' => return Some((value, chars.as_str())),
            '\\' => match chars.next()? {
                '\n' => {}
                escape => match unescape(escape) {
                    Some(c) => value.text.push(c),
                    None => value.text.extend(['\\', escape]),
                },
            },
            c => value.push_expandable(c),
        }
    }
}

/// Parses `"""…"""`, which Fly uses.
pub fn triple(text: &str) -> Parsed<'_> {
    let (value, after) = text.strip_prefix("\"\"")?.split_once("\"\"\"")?;
    Some((Value::literal(value), after))
}

/// Parses single quotes, including the `'\''` and `'"'"'` with which shells write a quote inside.
pub fn single(text: &str) -> Parsed<'_> {
    let mut value = Value::default();
    let mut rest = text;
    loop {
        let (part, after) = rest.split_once('\'')?;
        value.text += part;
        rest = after;
        while let Some((quotes, after)) = escaped_quotes(rest) {
            value.text += quotes;
            rest = after;
        }
        let had_escaped_quote = rest.len() < after.len();
        match rest.strip_prefix('\'') {
            Some(reopened) if had_escaped_quote => rest = reopened,
            _ => return Some((value, rest)),
        }
    }
}

/// Splits off the single quotes at the start of `text`, if they are written as `\'` or `"'"`.
fn escaped_quotes(text: &str) -> Option<(&str, &str)> {
    if let Some(after) = text.strip_prefix("\\'") {
        return Some(("'", after));
    }
    let (quotes, after) = text.strip_prefix('"')?.split_once('"')?;
    (!quotes.is_empty() && quotes.chars().all(|c| c == '\'')).then_some((quotes, after))
}

/// Parses single quotes in which a backslash escapes the characters in `escapable`.
pub fn escaped<'t>(text: &'t str, escapable: &str) -> Parsed<'t> {
    let mut value = Value::default();
    let mut chars = text.chars();
    loop {
        match chars.next()? {
            '\'' => return Some((value, chars.as_str())),
            '\\' if chars.as_str().starts_with(|c| escapable.contains(c)) => {
                value.text.push(chars.next()?);
            }
            c => value.text.push(c),
        }
    }
}

/// Parses `$'…'`, which bash and zsh use for control characters.
pub fn ansi_c(text: &str) -> Parsed<'_> {
    let mut bytes = Vec::new();
    let mut rest = text;
    loop {
        let (plain, special) = rest.split_at(rest.find(['\'', '\\'])?);
        bytes.extend(plain.as_bytes());
        let Some(escape) = special.strip_prefix('\\') else {
            return Some((Value::literal(&String::from_utf8(bytes).ok()?), &special[1..]));
        };
        let letter = escape.chars().next()?;
        rest = &escape[letter.len_utf8()..];
        match letter {
            '0'..='7' => {
                rest = escape;
                bytes.push(u8::try_from(take_number(&mut rest, 8, 3)?).ok()?);
            }
            'x' => bytes.push(u8::try_from(take_number(&mut rest, 16, 2)?).ok()?),
            'u' | 'U' => {
                let code = take_number(&mut rest, 16, if letter == 'u' { 4 } else { 8 })?;
                bytes.extend(char::from_u32(code)?.to_string().bytes());
            }
            '\\' | '\'' | '"' | '?' => bytes.extend(letter.to_string().bytes()),
            _ => match "abeEfnrtv".find(letter) {
                Some(index) => bytes.push(b"\x07\x08\x1b\x1b\x0c\n\r\t\x0b"[index]),
                None => bytes.extend(format!("\\{letter}").bytes()),
            },
        }
    }
}

fn take_number(text: &mut &str, radix: u32, max_digits: usize) -> Option<u32> {
    let length = text.chars().take(max_digits).take_while(|c| c.is_digit(radix)).count();
    let (digits, rest) = text.split_at(length);
    *text = rest;
    u32::from_str_radix(digits, radix).ok()
}

/// Parses one shell word. `text` starts at the word, which does not have to be quoted.
pub fn shell(text: &str) -> Parsed<'_> {
    let mut value = Value::default();
    let mut rest = text;
    while let Some(c) = rest.chars().next().filter(|c| !" \t\n;".contains(*c)) {
        let after = &rest[c.len_utf8()..];
        let (part, after) = match c {
            '"' => double_with(after, shell_escape)?,
            '\'' => after.split_once('\'').map(|(part, after)| (Value::literal(part), after))?,
            '$' if after.starts_with('\'') => ansi_c(&after[1..])?,
            '$' if after.starts_with(['(', '{']) => {
                let end = rest.find(if after.starts_with('(') { ')' } else { '}' })? + 1;
                (Value::expandable(&rest[..end]), &rest[end..])
            }
            '\\' => backslashed(after),
            _ => (Value::expandable(&rest[..c.len_utf8()]), after),
        };
        value.append(&part);
        rest = after;
    }
    Some((value, rest))
}

/// Parses the character after a backslash. An escaped newline continues the line, and is dropped.
fn backslashed(text: &str) -> (Value, &str) {
    let (c, after) = text.split_at(text.chars().next().map_or(0, char::len_utf8));
    (Value::literal(c.trim_end_matches('\n')), after)
}

/// Parses a value in systemd's `EnvironmentFile`, which has no references and no trailing comments.
/// `text` starts after the `=`.
pub fn systemd(text: &str) -> Parsed<'_> {
    let mut value = String::new();
    let mut rest = text.trim_start_matches([' ', '\t']);
    while rest.starts_with(['"', '\'']) {
        let (part, after) = match rest.split_at(1) {
            ("'", inner) => escaped(inner, "")?,
            (_, inner) => double_with(inner, shell_escape)?,
        };
        value += &part.text;
        rest = after.trim_start_matches([' ', '\t']);
    }
    loop {
        let (plain, special) = rest.split_at(rest.find(['\\', '\n']).unwrap_or(rest.len()));
        let Some(escape) = special.strip_prefix('\\') else {
            return Some((Value::literal(&(value + plain.trim_end())), special));
        };
        let (part, after) = backslashed(escape);
        value = value + plain + &part.text;
        rest = after;
    }
}

/// Parses a value as Vercel writes it: in double quotes, with only line breaks escaped.
pub fn vercel(line: &str) -> Option<String> {
    let value = line.trim_end().strip_prefix('"')?.strip_suffix('"')?;
    // In a value that is JSON, such as a key file, `\n` is a JSON escape and must stay.
    if value.starts_with(['{', '[']) && serde_json::from_str::<serde_json::Value>(value).is_ok() {
        return Some(value.into());
    }
    Some(value.replace("\\n", "\n").replace("\\r", "\r"))
}

/// Quotes a value as `heroku config -s` does.
pub fn as_heroku(value: &str) -> String {
    if value.contains(['\'', '\n']) {
        format!("\"{}\"", with_backslashes(value, "\"\\$`!").replace('\n', "\\n"))
    } else if value
        .contains(|c: char| c.is_whitespace() || "\"#!$&()*,:;<=>?@[\\]^`{|}".contains(c))
    {
        format!("'{}'", with_backslashes(value, "\\"))
    } else {
        value.into()
    }
}

/// Quotes a value for a `.env` file. Control characters that a terminal would act on are escaped.
pub fn quote(value: &str) -> String {
    if value.chars().all(|c| c.is_alphanumeric() || "-_.,:/@+=%".contains(c)) {
        return value.into();
    }
    if !value.contains(|c: char| c.is_control() && !"\n\r\t".contains(c)) {
        let escaped = with_backslashes(value, "\\\"$").replace('\n', "\\n").replace('\r', "\\r");
        return format!("\"{escaped}\"");
    }
    let escape = |c: char| {
        if c.is_control() { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() }
    };
    format!("$'{}'", with_backslashes(value, "\\'").chars().map(escape).collect::<String>())
}

fn with_backslashes(value: &str, special: &str) -> String {
    let mut escaped = String::new();
    for c in value.chars() {
        if special.contains(c) {
            escaped.push('\\');
        }
        escaped.push(c);
    }
    escaped
}
