//! Makes untrusted text safe to show in a terminal.

const ESCAPE: char = '\x1b';
const RESET: &str = "\x1b[0m";

#[derive(Clone, Copy, PartialEq)]
enum Colours {
    Keep,
    Remove,
}

/// Keeps colours, tabs and line ends, and removes all other control sequences. Colours are reset at
/// the end of each line.
pub fn with_colours(text: &str) -> String {
    text.split('\n').map(|line| clean(line, Colours::Keep)).collect::<Vec<_>>().join("\n")
}

/// Removes all control sequences from one line, colours included.
pub fn plain(line: &str) -> String {
    clean(line, Colours::Remove).replace('\t', " ")
}

fn clean(line: &str, colours: Colours) -> String {
    let mut cleaned = String::with_capacity(line.len());
    let mut is_coloured = false;
    let mut rest = line.trim_end_matches('\r');
    while let Some(c) = rest.chars().next() {
        let length = if c == ESCAPE { sequence_length(rest) } else { c.len_utf8() };
        let (token, after) = rest.split_at(length);
        if colours == Colours::Keep && is_colour(token) {
            cleaned += token;
            is_coloured = !matches!(token, RESET | "\x1b[m");
        } else if c == '\r' {
            // A carriage return would let the rest of the line overwrite its start.
            cleaned.push(' ');
        } else if c == '\t' || !c.is_control() {
            cleaned.push(c);
        }
        rest = after;
    }
    if is_coloured { cleaned + RESET } else { cleaned }
}

/// Returns the length of the escape sequence that `text` starts with. If the sequence is
/// unterminated, only its start counts, so that it hides no text.
fn sequence_length(text: &str) -> usize {
    let bytes = text.as_bytes();
    let end_after = |from: usize, inner: std::ops::RangeInclusive<u8>| {
        let end = from + bytes[from..].iter().take_while(|byte| inner.contains(byte)).count();
        end + usize::from(bytes.get(end).is_some_and(u8::is_ascii_graphic))
    };
    match bytes.get(1) {
        Some(b'[') => end_after(2, b' '..=b'?'),
        // These set a title, a link or the clipboard. The `ESC \` that can end them is a sequence
        // of its own.
        Some(b']' | b'P' | b'X' | b'^' | b'_') => {
            text[2..].find(['\x07', '\u{9c}', ESCAPE]).map_or(2, |end| end + 2)
        }
        _ => end_after(1, b' '..=b'/'),
    }
}

/// Whether the sequence sets only colours and weights such as bold. Blinking, hidden text and other
/// fonts do not count.
fn is_colour(sequence: &str) -> bool {
    let Some(codes) = sequence.strip_prefix("\x1b[").and_then(|rest| rest.strip_suffix('m')) else {
        return false;
    };
    if !codes.chars().all(|c| c.is_ascii_digit() || ";:".contains(c)) {
        return false;
    }
    let mut codes = codes.split(';').map(|code| code.trim_start_matches('0'));
    while let Some(code) = codes.next() {
        if matches!(code, "38" | "48" | "58") {
            // The arguments of a 256-colour or RGB code are not codes themselves.
            let skipped = if codes.next() == Some("2") { 2 } else { 0 };
            codes.nth(skipped);
        } else if matches!(code.split(':').next().unwrap_or(code).parse(), Ok(5 | 6 | 8 | 10..=20))
        {
            return false;
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_colours_are_left() {
        for (text, expected) in [
            ("\x1b[1;31mred\x1b[0m\tand\nmore", "\x1b[1;31mred\x1b[0m\tand\nmore"),
            ("\x1b[38;5;8mgrey\nnext", "\x1b[38;5;8mgrey\x1b[0m\nnext"),
            ("a\x1b]0;title\x07b\x1b]52;c;aGk=\x1b\\c", "abc"),
            ("\x1b]8;;https://example.com\x1b\\link\x1b]8;;\x1b\\", "link"),
            ("a\x1b[2J\x1b[H\x1b[?1049h\x1bc\x1b(0\x1b[6nb", "ab"),
            ("\x1b[8mhidden\x1b[>4;2m", "hidden"),
            ("10%\r20%\x08\x07\x0e\r\n", "10% 20%\n"),
            ("a\u{9b}2J\u{9d}0;é\u{9c}", "a2J0;é"),
            ("\x1b]0;no end\nnext\x1b", "0;no end\nnext"),
            ("\x1b\x1b[2J[2J\x1b[é", "[2Jé"),
        ] {
            assert_eq!(with_colours(text), expected);
        }
        assert_eq!(plain("\x1b[31ma\tb\x1b[2J"), "a b");
    }
}
