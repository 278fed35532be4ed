//! Skips the lines that have been shown already when a log is read again. No I/O.
//!
//! A runtime returns a log's last lines without their position, so the lines themselves are
//! matched.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hasher};

/// How many of a log's last lines are read again, which is the longest gap that can be filled.
pub const WINDOW: u32 = 1000;

/// Remembers the last lines of a log, and recognises them in the next read.
#[derive(Default)]
pub struct Overlap {
    /// The hashes of the last lines that have been shown.
    known: VecDeque<u64>,
    /// While a read is being matched, the earliest line of `known` at which it can have begun.
    start: Option<usize>,
    /// The lines of the current read that match so far. They are new if the match fails later.
    pending: Vec<(u64, Vec<u8>)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Position {
    MidRead,
    EndOfLog,
}

impl Overlap {
    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    /// Begins a read, which starts somewhere in the log's last [`WINDOW`] lines.
    pub fn begin(&mut self) {
        self.start = Some(0);
        self.pending.clear();
    }

    /// Takes a line, and returns those that are now known to be new.
    pub fn push(&mut self, line: Vec<u8>) -> Vec<Vec<u8>> {
        let mut hasher = DefaultHasher::new();
        hasher.write(&line);
        self.pending.push((hasher.finish(), line));
        self.take_new(Position::MidRead)
    }

    /// Ends a read that has reached the end of the log, and returns the remaining new lines.
    pub fn end(&mut self) -> Vec<Vec<u8>> {
        self.take_new(Position::EndOfLog)
    }

    fn take_new(&mut self, position: Position) -> Vec<Vec<u8>> {
        let mut repeated = 0;
        while let Some(start) = self.start {
            let rest = self.known.range(start..);
            let matches = rest.clone().zip(&self.pending).all(|(known, (hash, _))| known == hash);
            if matches && self.pending.len() >= rest.len() {
                repeated = rest.len();
                // The lines before the start of this read cannot come again.
                self.known.drain(..start);
                self.start = None;
            } else if matches && position == Position::MidRead {
                return Vec::new();
            } else {
                self.start = Some(start + 1);
            }
        }
        let (hashes, lines): (Vec<_>, Vec<_>) = self.pending.drain(..).skip(repeated).unzip();
        self.known.extend(hashes);
        self.known.drain(..self.known.len().saturating_sub(WINDOW as usize));
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads a log in which each letter is a line, and returns the new lines.
    fn read(overlap: &mut Overlap, log: &str) -> String {
        overlap.begin();
        let mut new: Vec<_> = log.bytes().flat_map(|line| overlap.push(vec![line])).collect();
        new.extend(overlap.end());
        String::from_utf8(new.concat()).unwrap()
    }

    #[test]
    fn only_what_follows_the_known_lines_is_new() {
        for (first, second, new) in [
            ("abc", "abc", ""),
            ("abc", "abcde", "de"),
            ("abc", "bcde", "de"),
            ("aa", "aaa", "a"),
            ("abab", "abx", "x"),
            ("abc", "xyz", "xyz"),
            ("abc", "ab", "ab"),
            ("", "ab", "ab"),
        ] {
            let mut overlap = Overlap::default();
            assert_eq!(read(&mut overlap, first), first);
            assert_eq!(read(&mut overlap, second), new, "{first}, then {second}");
            assert_eq!(read(&mut overlap, second), "");
        }
    }

    #[test]
    fn an_interrupted_read_is_forgotten() {
        let mut overlap = Overlap::default();
        read(&mut overlap, "abc");
        overlap.begin();
        assert!(overlap.push(b"a".into()).is_empty());
        assert_eq!(read(&mut overlap, "abcd"), "d");
    }
}
