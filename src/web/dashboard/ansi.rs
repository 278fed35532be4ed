//! A terminal's colours as classes. Every other escape sequence is dropped.

use maud::{Markup, html};

use crate::model::terminal;

#[derive(Default)]
struct Style {
    bold: bool,
    /// One of the eight. The bright ones look the same.
    colour: Option<u8>,
}

impl Style {
    fn apply(&mut self, codes: &str) {
        let mut codes = codes.split(';').map(|code| code.parse::<u8>().unwrap_or(0));
        while let Some(code) = codes.next() {
            match code {
                0 => *self = Self::default(),
                1 | 22 => self.bold = code == 1,
                30..=37 | 90..=97 => self.colour = Some(code % 10),
                39 => self.colour = None,
                // A colour from a larger palette, whose numbers are not codes.
                38 | 48 => {
                    let skipped = if codes.next() == Some(2) { 2 } else { 0 };
                    codes.nth(skipped);
                }
                _ => {}
            }
        }
    }
}

pub fn coloured(text: &str) -> Markup {
    let (mut style, mut parts) = (Style::default(), Vec::new());
    let text = terminal::with_colours(text);
    for (part, is_escape) in console::AnsiCodeIterator::new(&text) {
        if !is_escape {
            let classes = [
                style.bold.then(|| "bold".into()),
                style.colour.map(|colour| format!("c{colour}")),
            ];
            parts.push((classes.into_iter().flatten().collect::<Vec<String>>().join(" "), part));
        } else if let Some(codes) =
            part.strip_prefix("\x1b[").and_then(|rest| rest.strip_suffix('m'))
        {
            style.apply(codes);
        }
    }
    html! { @for (class, part) in parts { @if class.is_empty() { (part) } @else { span class=(class) { (part) } } } }
}

#[cfg(test)]
mod tests {
    #[test]
    fn colours_become_classes_and_text_stays_text() {
        let shown = super::coloured(
            "\x1b[1;31m<b>\x1b[0m & \x1b]0;title\x07\x1b[2K\x1b[38;5;31mplain\x1b[92m!",
        )
        .0;
        assert_eq!(
            shown,
            r#"<span class="bold c1">&lt;b&gt;</span> &amp; plain<span class="c2">!</span>"#
        );
    }
}
