//! Decodes text files in the encodings that editors save, and shortens text for display.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::terminal;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and converts line ends to `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    Ok(decode_exactly(bytes)?.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and leaves line ends unchanged.
pub fn decode_exactly(bytes: &[u8]) -> Result<String, String> {
    let (encoding, bom_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=127, ..] => (UTF_16BE, 0),
        [1..=127, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, had_errors) = encoding.decode_without_bom_handling(&bytes[bom_length..]);
    match text.find(|c| c == '\0' || (had_errors && c == char::REPLACEMENT_CHARACTER)) {
        None => Ok(text.into()),
        Some(at) => {
            let line = text[..at].replace("\r\n", "\n").matches(['\n', '\r']).count() + 1;
            Err(format!("line {line} is not {} text: save the file as UTF-8", encoding.name()))
        }
    }
}

/// Truncates `text` to at most `limit` characters, ending in an ellipsis if any were cut.
pub fn shorten(text: &str, limit: usize) -> String {
    if text.chars().nth(limit).is_none() {
        return text.into();
    }
    text.chars().take(limit.saturating_sub(1)).chain(['…']).collect()
}

/// Returns the first line, with no terminal control sequences.
pub fn first_line(text: &str) -> String {
    terminal::plain(text.lines().next().unwrap_or_default()).trim().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_decode_however_they_were_saved() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        for saved in [
            "a: é\r\nb\r\n".as_bytes().to_vec(),
            "\u{feff}a: é\nb\n".as_bytes().to_vec(),
            utf16("\u{feff}a: é\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}a: é\nb\n", u16::to_be_bytes),
            utf16("a: é\rb\r", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&saved).unwrap(), "a: é\nb\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert!(decode(b"a: 1\nb: caf\xe9\n").unwrap_err().starts_with("line 2 is not UTF-8"));
    }

    #[test]
    fn shortening_counts_characters() {
        assert_eq!(shorten("ééé", 3), "ééé");
        assert_eq!(shorten("éééé", 3), "éé…");
    }
}
