//! Replaces secrets in log text with `***`.

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use anyhow::Result;
use base64::prelude::*;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::model::{App, Id};
use crate::store::Store;

/// A shorter secret is not masked. It would match all over the log, which would reveal it.
const MIN_SECRET_LENGTH: usize = 4;
const URL_RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// Finds a set of secrets, in all the forms in which programs commonly print them.
pub struct Mask(AhoCorasick);

impl Mask {
    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        let mut patterns: Vec<_> = secrets.into_iter().flat_map(printed_forms).collect();
        patterns.sort();
        patterns.dedup();
        // The default automaton takes a kilobyte for each byte of a secret, and is slow to build
        // for a secret that repeats itself.
        Ok(Self(AhoCorasick::builder().kind(Some(AhoCorasickKind::ContiguousNFA)).build(patterns)?))
    }

    /// A mask for the app's current secrets and credentials.
    pub async fn of_app(store: &Store, app: Id<App>) -> Result<Self> {
        let secrets = store.read().all_secret_values(app).await?;
        Self::new(secrets.iter().map(String::as_str))
    }

    /// The most bytes that one secret can take up in a line.
    pub fn longest(&self) -> usize {
        self.0.max_pattern_len()
    }

    /// The ranges that hold secrets, in order. Those that overlap or touch are merged.
    pub fn find(&self, text: &[u8]) -> Vec<(usize, usize)> {
        let mut ranges: Vec<(usize, usize)> = Vec::new();
        for found in self.0.find_overlapping_iter(text) {
            let mut start = found.start();
            while let Some((earlier, _)) = ranges.pop_if(|(_, end)| *end >= start) {
                start = start.min(earlier);
            }
            ranges.push((start, found.end()));
        }
        ranges
    }

    /// The text with its secrets replaced, and with invalid UTF-8 replaced too.
    pub fn apply(&self, text: &[u8]) -> String {
        let mut masked = Vec::new();
        let mut from = 0;
        for (start, end) in self.find(text) {
            masked.extend([&text[from..start], b"***"].concat());
            from = end;
        }
        masked.extend(&text[from..]);
        String::from_utf8_lossy(&masked).into()
    }
}

/// The forms in which a secret is likely to be printed. A log is masked line by line, so a secret
/// of several lines is found by each of its distinctive lines, but not by a line such as `}`.
fn printed_forms(secret: &str) -> Vec<String> {
    let whole = secret.trim();
    if whole.len() < MIN_SECRET_LENGTH {
        return Vec::new();
    }
    let is_distinctive = |line: &&str| {
        *line == whole || line.chars().filter(|c| c.is_alphanumeric()).count() >= MIN_SECRET_LENGTH
    };
    let mut forms: Vec<String> = whole
        .lines()
        .chain(whole.split(['\n', '\r']))
        .map(str::trim)
        .filter(is_distinctive)
        .map(String::from)
        .collect();
    let quoted = serde_json::Value::from(whole).to_string();
    forms.push(quoted[1..quoted.len() - 1].into());
    forms.push(utf8_percent_encode(whole, URL_RESERVED).to_string());
    // Only whole Base64 groups: the last characters depend on what follows the secret, such as the
    // newline from `echo`.
    let groups = &secret.as_bytes()[..secret.len() / 3 * 3];
    let encoded = groups.chunks(57).map(|line| BASE64_STANDARD.encode(line));
    forms.extend(encoded.filter(|line| line.len() >= 2 * MIN_SECRET_LENGTH));
    // A program that has read JSON prints its values, and not its lines.
    if let Ok(json @ (serde_json::Value::Object(_) | serde_json::Value::Array(_))) =
        serde_json::from_str(whole)
    {
        forms.extend(
            strings_in(&json)
                .into_iter()
                .filter(|value| value.len() >= 2 * MIN_SECRET_LENGTH)
                .flat_map(printed_forms),
        );
    }
    forms
}

fn strings_in(json: &serde_json::Value) -> Vec<&str> {
    match json {
        serde_json::Value::String(text) => vec![text],
        serde_json::Value::Array(items) => items.iter().flat_map(strings_in).collect(),
        serde_json::Value::Object(fields) => fields.values().flat_map(strings_in).collect(),
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn masked(secrets: &[&str], line: &str) -> String {
        Mask::new(secrets.iter().copied()).unwrap().apply(line.as_bytes())
    }

    #[test]
    fn a_json_secret_is_masked_and_other_braces_are_not() {
        let secret = "{\n  \"private_key\": \"s3cr3t-material\",\n  \"n\": [\n  ]\n}\n";
        let lines: Vec<_> = secret.lines().map(|line| masked(&[secret], line)).collect();
        assert_eq!(lines, ["{", "  ***", "  \"n\": [", "  ]", "}"]);
        assert_eq!(masked(&[secret], "fn main() { }"), "fn main() { }");
        assert_eq!(masked(&[secret], "key=s3cr3t-material"), "key=***");
    }

    #[test]
    fn a_line_with_a_carriage_return_between_short_parts_is_masked_whole() {
        assert_eq!(masked(&["first\nabc\rdef"], "<abc\rdef>"), "<***>");
    }

    #[test]
    fn a_long_secret_takes_little_memory() {
        let secret: String = ('!'..='~').cycle().take(32 << 10).collect();
        let mask = Mask::new([&*secret]).unwrap();
        assert_eq!(mask.apply(secret.as_bytes()), "***");
        assert!(mask.0.memory_usage() < 4 << 20, "{}", mask.0.memory_usage());
    }

    #[test]
    fn secrets_that_overlap_leave_no_part_showing() {
        assert_eq!(masked(&["abcdef", "defghi", "cdef"], "<abcdefghi>"), "<***>");
    }

    #[test]
    fn common_encodings_are_masked_too() {
        let secret = "p@ss/w\"rd+12";
        for form in ["p%40ss%2Fw%22rd%2B12", "p@ss/w\\\"rd+12", &BASE64_STANDARD.encode(secret)] {
            assert_eq!(masked(&[secret], form), "***");
        }
    }
}
