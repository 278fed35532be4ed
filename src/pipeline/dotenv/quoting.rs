//! The ways in which tools quote a value.
//!
//! Each reader takes the text after the opening quote, and returns the value and what follows it,
//! or `None` if the quote is never closed.

/// A value without its quotes and escapes.
#[derive(Default)]
pub struct Value {
    pub text: String,
    /// The offsets, in order, of each `$` that its quoting leaves free to start a reference.
    pub dollars: Vec<usize>,
}

type Reading<'t> = Option<(Value, &'t str)>;

impl Value {
    pub fn literal(text: &str) -> Self {
        Self { text: text.into(), dollars: Vec::new() }
    }

    /// Text in which every `$` is free.
    pub fn open(text: &str) -> Self {
        Self { text: text.into(), dollars: text.match_indices('$').map(|(at, _)| at).collect() }
    }

    fn push_open(&mut self, c: char) {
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

/// Double quotes in a `.env` file. Dokku and Heroku also escape `!` and the backtick.
pub fn double(text: &str) -> Reading<'_> {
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

fn double_with(text: &str, unescape: fn(char) -> Option<char>) -> Reading<'_> {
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
            c => value.push_open(c),
        }
    }
}

/// `"""…"""`, as Fly has it.
pub fn triple(text: &str) -> Reading<'_> {
    let (value, after) = text.strip_prefix("\"\"")?.split_once("\"\"\"")?;
    Some((Value::literal(value), after))
}

/// Single quotes, with the `'\''` and `'"'"'` by which shells put a quote inside them.
pub fn single(text: &str) -> Reading<'_> {
    let mut value = Value::default();
    let mut rest = text;
    loop {
        let (part, after) = rest.split_once('\'')?;
        value.text += part;
        rest = after;
        while let Some((quotes, after)) = loose_quotes(rest) {
            value.text += quotes;
            rest = after;
        }
        match rest.strip_prefix('\'').filter(|_| rest.len() < after.len()) {
            Some(reopened) => rest = reopened,
            None => return Some((value, rest)),
        }
    }
}

/// The single quotes that `text` starts with, as `\'` or `"'"`.
fn loose_quotes(text: &str) -> Option<(&str, &str)> {
    if let Some(after) = text.strip_prefix("\\'") {
        return Some(("'", after));
    }
    let (quotes, after) = text.strip_prefix('"')?.split_once('"')?;
    (!quotes.is_empty() && quotes.chars().all(|c| c == '\'')).then_some((quotes, after))
}

/// Single quotes in which a backslash escapes each of `escapable`.
pub fn escaped<'t>(text: &'t str, escapable: &str) -> Reading<'t> {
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

/// `$'…'`, which bash and zsh use for control characters.
pub fn ansi_c(text: &str) -> Reading<'_> {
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

fn take_number(text: &mut &str, radix: u32, most_digits: usize) -> Option<u32> {
    let length = text.chars().take(most_digits).take_while(|c| c.is_digit(radix)).count();
    let (digits, rest) = text.split_at(length);
    *text = rest;
    u32::from_str_radix(digits, radix).ok()
}

/// One word of a shell. `text` starts at the word, which may have no quote.
pub fn shell(text: &str) -> Reading<'_> {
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
                (Value::open(&rest[..end]), &rest[end..])
            }
            '\\' => backslashed(after),
            _ => (Value::open(&rest[..c.len_utf8()]), after),
        };
        value.append(&part);
        rest = after;
    }
    Some((value, rest))
}

/// The character after a backslash, or nothing if that continues the line.
fn backslashed(text: &str) -> (Value, &str) {
    let (c, after) = text.split_at(text.chars().next().map_or(0, char::len_utf8));
    (Value::literal(c.trim_end_matches('\n')), after)
}

/// A value of systemd's `EnvironmentFile`, which has no references and no comment after it.
/// `text` starts after the `=`.
pub fn systemd(text: &str) -> Reading<'_> {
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

/// Vercel puts double quotes around a value, and escapes nothing in it but line ends.
pub fn vercel(line: &str) -> Option<String> {
    let value = line.trim_end().strip_prefix('"')?.strip_suffix('"')?;
    // In a JSON key file, a `\n` is JSON's own.
    if value.starts_with(['{', '[']) && serde_json::from_str::<serde_json::Value>(value).is_ok() {
        return Some(value.into());
    }
    Some(value.replace("\\n", "\n").replace("\\r", "\r"))
}

/// As `heroku config -s` writes a value.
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

/// As a `.env` file has a value, with nothing in it that a terminal would obey.
pub fn quote(value: &str) -> String {
    if value.chars().all(|c| c.is_alphanumeric() || "-_.,:/@+=%".contains(c)) {
        return value.into();
    }
    if !value.contains(|c: char| c.is_control() && !"\n\r\t".contains(c)) {
        let escaped = with_backslashes(value, "\\\"$").replace('\n', "\\n").replace('\r', "\\r");
        return format!("\"{escaped}\"");
    }
    let spelled = |c: char| match c.is_control() {
        true => format!("\\u{:04x}", u32::from(c)),
        false => c.to_string(),
    };
    format!("$'{}'", with_backslashes(value, "\\'").chars().map(spelled).collect::<String>())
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
