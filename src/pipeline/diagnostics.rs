//! Mistakes in a pipeline file, and how they are shown.

use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use crate::model::text::shorten;

const MOST_SHOWN: usize = 50;

#[derive(Clone, Debug, PartialEq)]
pub struct Diagnostic {
    pub is_error: bool,
    message: String,
    span: Option<Range<usize>>,
    help: Option<String>,
}

impl Diagnostic {
    pub fn error(message: impl Into<String>) -> Self {
        Self { is_error: true, message: shorten(&message.into(), 600), span: None, help: None }
    }

    pub fn warning(message: impl Into<String>) -> Self {
        Self { is_error: false, ..Self::error(message) }
    }

    pub fn at(self, span: impl Into<Option<Range<usize>>>) -> Self {
        Self { span: span.into(), ..self }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(shorten(&help.into(), 400)), ..self }
    }

    /// Helps with the one of `known` that is nearest to `word`, or else with all of them.
    pub fn suggest<'a>(self, word: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        let known: Vec<_> = known.into_iter().collect();
        let word = shorten(&word.to_lowercase(), 80);
        let distances = known.iter().map(|name| (strsim::osa_distance(&word, name), name));
        match distances.min().filter(|(distance, _)| *distance <= (word.len() / 3).max(2)) {
            Some((_, nearest)) => self.help(format!("did you mean `{nearest}`?")),
            None => self.help(format!("choose from: {}", known.join(", "))),
        }
    }

    fn render(&self, file: &str, source: &str) -> String {
        let level = if self.is_error { Level::ERROR } else { Level::WARNING };
        let mut group = Group::with_title(level.primary_title(&self.message));
        if let Some(span) = &self.span {
            // A value can run over many lines. Its first is enough to find it by.
            let start = source.floor_char_boundary(span.start);
            let line = source[start..].find('\n').map_or(source.len(), |length| start + length);
            let end = source.floor_char_boundary(span.end.clamp(start, line));
            let mark = AnnotationKind::Primary.span(start..end);
            group = group.element(Snippet::source(source).path(file).annotation(mark));
        }
        if let Some(help) = &self.help {
            group = group.element(Level::HELP.message(help));
        }
        Renderer::plain().render(&[group])
    }
}

/// All that is wrong with one file.
#[derive(Debug, thiserror::Error)]
#[error("{summary}")]
pub struct Diagnostics {
    /// The first error on one line, and how many follow.
    summary: String,
    /// Every error and warning, each with its place and a snippet.
    pub text: String,
}

impl Diagnostics {
    pub(super) fn new(file: &str, source: &str, mut found: Vec<Diagnostic>) -> Self {
        found.sort_by_key(|mistake| {
            (!mistake.is_error, mistake.span.as_ref().map(|span| span.start))
        });
        found.dedup();
        let mut summary = file.to_owned();
        if let Some(first) = found.first() {
            if let Some(span) = &first.span {
                let before = &source[..source.floor_char_boundary(span.start)];
                summary += &format!(":{}", before.matches('\n').count() + 1);
            }
            summary += &format!(": {}", first.message);
        }
        let errors = found.iter().filter(|mistake| mistake.is_error).count();
        if errors > 1 {
            summary += &format!(" (and {} more)", errors - 1);
        }
        let mut shown: Vec<_> =
            found.iter().take(MOST_SHOWN).map(|mistake| mistake.render(file, source)).collect();
        if found.len() > MOST_SHOWN {
            shown.push(format!("… and {} more", found.len() - MOST_SHOWN));
        }
        Self { summary, text: shown.join("\n\n") }
    }
}
