//! Finds where a log that is read again goes on from what has been shown. No I/O.
//!
//! The runtimes give a log's last lines, and no position in it, so the lines themselves are matched.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hasher};

/// How many of a log's last lines are read again, and so how long a gap can be filled.
pub const WINDOW: u32 = 1000;

#[derive(Default)]
pub struct Overlap {
    /// The hashes of the last lines that have been passed on.
    known: VecDeque<u64>,
    /// While a reading is being matched: the earliest line of `known` at which it can have begun.
    start: Option<usize>,
    /// That reading's lines so far, which are new if the match turns out false.
    held: Vec<(u64, Vec<u8>)>,
}

impl Overlap {
    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    /// The lines that follow are from somewhere in the log's last [`WINDOW`].
    pub fn begin(&mut self) {
        self.start = Some(0);
        self.held.clear();
    }

    /// Takes a line, and returns those that are now known to be new.
    pub fn push(&mut self, line: Vec<u8>) -> Vec<Vec<u8>> {
        let mut hasher = DefaultHasher::new();
        hasher.write(&line);
        self.held.push((hasher.finish(), line));
        self.release(false)
    }

    /// The reading has reached the log's end. Returns the new lines that were still held.
    pub fn end(&mut self) -> Vec<Vec<u8>> {
        self.release(true)
    }

    fn release(&mut self, has_ended: bool) -> Vec<Vec<u8>> {
        let mut repeated = 0;
        while let Some(start) = self.start {
            let rest = self.known.range(start..);
            let agrees = rest.clone().zip(&self.held).all(|(known, (hash, _))| known == hash);
            if agrees && self.held.len() >= rest.len() {
                repeated = rest.len();
                // What lies before this reading's start cannot come again.
                self.known.drain(..start);
                self.start = None;
            } else if agrees && !has_ended {
                return Vec::new();
            } else {
                self.start = Some(start + 1);
            }
        }
        let (hashes, lines): (Vec<_>, Vec<_>) = self.held.drain(..).skip(repeated).unzip();
        self.known.extend(hashes);
        self.known.drain(..self.known.len().saturating_sub(WINDOW as usize));
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter is a line.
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
    fn a_reading_that_breaks_off_is_forgotten() {
        let mut overlap = Overlap::default();
        read(&mut overlap, "abc");
        overlap.begin();
        assert!(overlap.push(b"a".into()).is_empty());
        assert_eq!(read(&mut overlap, "abcd"), "d");
    }
}
