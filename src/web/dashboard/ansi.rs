//! Converts ANSI colour codes to CSS classes. Every other escape sequence is dropped.

use maud::{Markup, html};

use crate::model::terminal;

#[derive(Default)]
struct Style {
    bold: bool,
    /// One of the eight basic colours. A bright colour is shown as its basic colour.
    colour: Option<u8>,
}

impl Style {
    /// Applies the parameters of an SGR escape sequence, such as `1;31`.
    fn apply(&mut self, codes: &str) {
        let mut codes = codes.split(';').map(|code| code.parse::<u8>().unwrap_or(0));
        while let Some(code) = codes.next() {
            match code {
                0 => *self = Self::default(),
                1 => self.bold = true,
                22 => self.bold = false,
                30..=37 | 90..=97 => self.colour = Some(code % 10),
                39 => self.colour = None,
                // An RGB or 256-colour value follows. Its numbers must not be read as codes.
                38 | 48 => {
                    let is_rgb = codes.next() == Some(2);
                    codes.nth(if is_rgb { 2 } else { 0 });
                }
                _ => {}
            }
        }
    }

    fn css_classes(&self) -> String {
        let mut classes = Vec::new();
        if self.bold {
            classes.push("bold".to_owned());
        }
        if let Some(colour) = self.colour {
            classes.push(format!("c{colour}"));
        }
        classes.join(" ")
    }
}

pub fn to_html(text: &str) -> Markup {
    let text = terminal::with_colours(text);
    let mut style = Style::default();
    let mut spans = Vec::new();
    for (part, is_escape) in console::AnsiCodeIterator::new(&text) {
        if !is_escape {
            spans.push((style.css_classes(), part));
        } else if let Some(codes) =
            part.strip_prefix("\x1b[").and_then(|rest| rest.strip_suffix('m'))
        {
            style.apply(codes);
        }
    }
    html! {
        @for (class, part) in spans {
            @if class.is_empty() {
                (part)
            } @else {
                span class=(class) { (part) }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn colours_become_classes_and_text_is_escaped() {
        let text = "\x1b[1;31m<b>\x1b[0m & \x1b]0;title\x07\x1b[2K\x1b[38;5;31mplain\x1b[92m!";
        assert_eq!(
            super::to_html(text).0,
            r#"<span class="bold c1">&lt;b&gt;</span> &amp; plain<span class="c2">!</span>"#
        );
    }
}
