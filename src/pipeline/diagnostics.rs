//! Errors and warnings about a pipeline file, and how they are rendered.

use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use crate::model::text::shorten;

const MAX_SHOWN: usize = 50;
const MAX_MESSAGE_CHARS: usize = 600;
const MAX_HELP_CHARS: usize = 400;

/// One error or warning.
#[derive(Clone, Debug, PartialEq)]
pub struct Diagnostic {
    pub is_error: bool,
    message: String,
    /// The bytes of the file that the message is about.
    span: Option<Range<usize>>,
    help: Option<String>,
}

impl Diagnostic {
    pub fn error(message: impl Into<String>) -> Self {
        let message = shorten(&message.into(), MAX_MESSAGE_CHARS);
        Self { is_error: true, message, span: None, help: None }
    }

    pub fn warning(message: impl Into<String>) -> Self {
        Self { is_error: false, ..Self::error(message) }
    }

    pub fn at(self, span: impl Into<Option<Range<usize>>>) -> Self {
        Self { span: span.into(), ..self }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(shorten(&help.into(), MAX_HELP_CHARS)), ..self }
    }

    /// Adds help that suggests the name in `known` that is closest to `word`. If none is close, the
    /// help lists them all.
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
            // A value can span many lines, but its first line is enough to find it.
            let start = source.floor_char_boundary(span.start);
            let line_end = source[start..].find('\n').map_or(source.len(), |length| start + length);
            let end = source.floor_char_boundary(span.end.clamp(start, line_end));
            let mark = AnnotationKind::Primary.span(start..end);
            group = group.element(Snippet::source(source).path(file).annotation(mark));
        }
        if let Some(help) = &self.help {
            group = group.element(Level::HELP.message(help));
        }
        Renderer::plain().render(&[group])
    }
}

/// All the errors and warnings for one file.
#[derive(Debug, thiserror::Error)]
#[error("{summary}")]
pub struct Diagnostics {
    /// One line with the first error, and the number of further errors.
    summary: String,
    /// Every error and warning, each with its location and a snippet.
    pub text: String,
}

impl Diagnostics {
    pub(super) fn new(file: &str, source: &str, mut diagnostics: Vec<Diagnostic>) -> Self {
        diagnostics.sort_by_key(|diagnostic| {
            (!diagnostic.is_error, diagnostic.span.as_ref().map(|span| span.start))
        });
        diagnostics.dedup();
        let mut summary = file.to_owned();
        if let Some(first) = diagnostics.first() {
            if let Some(span) = &first.span {
                let before = &source[..source.floor_char_boundary(span.start)];
                summary += &format!(":{}", before.matches('\n').count() + 1);
            }
            summary += &format!(": {}", first.message);
        }
        let error_count = diagnostics.iter().filter(|diagnostic| diagnostic.is_error).count();
        if error_count > 1 {
            summary += &format!(" (and {} more)", error_count - 1);
        }
        let mut shown: Vec<_> = diagnostics
            .iter()
            .take(MAX_SHOWN)
            .map(|diagnostic| diagnostic.render(file, source))
            .collect();
        if diagnostics.len() > MAX_SHOWN {
            shown.push(format!("… and {} more", diagnostics.len() - MAX_SHOWN));
        }
        Self { summary, text: shown.join("\n\n") }
    }
}
