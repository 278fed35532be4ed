//! YAML as a tree that knows its places, with aliases and merge keys resolved.
//!
//! Scalars stay text: only the schema knows whether `no` or `1.10` is meant as anything else.

use std::collections::HashMap;
use std::ops::Range;

use granit_parser::{Event, Parser, ScalarStyle};
use indexmap::IndexMap;

use super::diagnostics::Diagnostic;

/// Limits on the tree with every alias expanded.
const MOST_VALUES: usize = 100_000;
const MOST_TEXT: usize = 4 << 20;
const DEEPEST: usize = 32;

pub type Span = Range<usize>;

#[derive(Clone, Debug)]
pub struct Node {
    pub span: Span,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub enum Value {
    /// `null` is set for an unquoted `null`, `~` or nothing at all.
    Scalar {
        text: String,
        null: bool,
    },
    List(Vec<Node>),
    /// Each value with the place of its key.
    Map(IndexMap<String, (Span, Node)>),
}

impl Node {
    /// The place of the last key, or list item, of `path` that the file has.
    pub fn locate(&self, path: &[&str]) -> Option<Span> {
        let (first, rest) = path.split_first()?;
        let is_first =
            |node: &&Node| matches!(&node.value, Value::Scalar { text, .. } if text == first);
        match &self.value {
            Value::Map(entries) => {
                let (key, node) = entries.get(*first)?;
                node.locate(rest).or_else(|| Some(key.clone()))
            }
            Value::List(items) => items.iter().find(is_first).map(|item| item.span.clone()),
            Value::Scalar { .. } => is_first(&self).then(|| self.span.clone()),
        }
    }

    /// Its values, its bytes of text, and its depth.
    fn weigh(&self) -> (usize, usize, usize) {
        let add = |(values, text, depth): (usize, usize, usize), (key, node): (usize, &Node)| {
            let inner = node.weigh();
            (values + inner.0, text + key + inner.1, depth.max(inner.2 + 1))
        };
        match &self.value {
            Value::Scalar { text, .. } => (1, text.len(), 0),
            Value::List(items) => items.iter().map(|item| (0, item)).fold((1, 0, 0), add),
            Value::Map(entries) => {
                entries.iter().map(|(key, (_, node))| (key.len(), node)).fold((1, 0, 0), add)
            }
        }
    }
}

/// Reads the one document in `source`. Mistakes that leave the tree usable go to `found`.
pub fn parse(source: &str, found: &mut Vec<Diagnostic>) -> Result<Option<Node>, Diagnostic> {
    let mut reader = Reader {
        events: Parser::new_from_str(source),
        anchors: HashMap::new(),
        values: 0,
        text: 0,
        found,
    };
    let root = reader.node(0)?;
    match reader.node(0)? {
        Some(Node { value: Value::Scalar { null: true, .. }, .. }) | None => Ok(root),
        Some(second) => Err(Diagnostic::error("a second YAML document starts here")
            .at(second.span)
            .help("remove the `---` line above it")),
    }
}

struct Reader<'a> {
    events: Parser<'a, granit_parser::StrInput<'a>>,
    anchors: HashMap<usize, Node>,
    values: usize,
    text: usize,
    found: &'a mut Vec<Diagnostic>,
}

impl Reader<'_> {
    /// The next node, or `None` at the end of the collection or the file.
    fn node(&mut self, depth: usize) -> Result<Option<Node>, Diagnostic> {
        loop {
            let Some(next) = self.events.next() else { return Ok(None) };
            let (event, place) = next.map_err(|error| {
                let at = error.marker().byte_offset().unwrap_or_default();
                Diagnostic::error(format!("this is not valid YAML: {}", error.info()))
                    .at(at..at)
                    .help("indent with spaces, and quote text that holds `: ` or starts with `*`")
            })?;
            let span = place.byte_range().unwrap_or_default();
            if event.tag().is_some_and(|tag| !tag.is_yaml_core_schema()) {
                let span =
                    place.tag_span().and_then(|tag| tag.byte_range()).unwrap_or(span.clone());
                let mistake = Diagnostic::error("YAML reads a leading `!` as a tag").at(span);
                self.found.push(mistake.help("put the whole value in quotes"));
            }
            let anchor = event.anchor_id();
            let value = match event {
                Event::Scalar { value, style, .. } => {
                    let plain = matches!(style, ScalarStyle::Plain { .. });
                    let absent = plain && value == "~" && span.len() != 1;
                    let text = if absent { String::new() } else { value.into_owned() };
                    self.spend((1, text.len(), depth), &span)?;
                    let null = plain && matches!(text.as_str(), "" | "~" | "null");
                    Value::Scalar { text, null }
                }
                Event::SequenceStart { .. } => {
                    self.spend((1, 0, depth), &span)?;
                    let items = std::iter::from_fn(|| self.node(depth + 1).transpose());
                    Value::List(items.collect::<Result<_, _>>()?)
                }
                Event::MappingStart { .. } => {
                    self.spend((1, 0, depth), &span)?;
                    self.map(depth + 1)?
                }
                Event::Alias { anchor_id, .. } => {
                    return self.alias(anchor_id, depth, span).map(Some);
                }
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } => return Ok(None),
                _ => continue,
            };
            let node = Node { span, value };
            if let Some(anchor) = anchor {
                self.anchors.insert(anchor, node.clone());
            }
            return Ok(Some(node));
        }
    }

    fn alias(&mut self, anchor: usize, depth: usize, span: Span) -> Result<Node, Diagnostic> {
        let Some(node) = self.anchors.get(&anchor).cloned() else {
            return Err(Diagnostic::error("this alias is inside its own anchor").at(span));
        };
        let (values, text, inner_depth) = node.weigh();
        self.spend((values, text, depth + inner_depth), &span)?;
        Ok(node)
    }

    fn map(&mut self, depth: usize) -> Result<Value, Diagnostic> {
        let mut entries = IndexMap::new();
        let mut merged = Vec::new();
        while let Some(key) = self.node(depth)? {
            let Some(node) = self.node(depth)? else { break };
            match (key.value, node) {
                (Value::Scalar { text, .. }, node) if text == "<<" => match node.value {
                    Value::List(maps) => merged.extend(maps),
                    _ => merged.push(node),
                },
                (Value::Scalar { text, .. }, _) if entries.contains_key(&text) => {
                    let mistake = Diagnostic::error(format!("`{text}` is set twice")).at(key.span);
                    self.found.push(mistake.help("join the two, or remove one"));
                }
                (Value::Scalar { text, .. }, node) => drop(entries.insert(text, (key.span, node))),
                _ => self.found.push(Diagnostic::error("a key must be plain text").at(key.span)),
            }
        }
        for source in merged {
            let Value::Map(inherited) = source.value else {
                self.found.push(Diagnostic::error("`<<` can only merge a map").at(source.span));
                continue;
            };
            for (key, entry) in inherited {
                entries.entry(key).or_insert(entry);
            }
        }
        Ok(Value::Map(entries))
    }

    fn spend(&mut self, weight: (usize, usize, usize), span: &Span) -> Result<(), Diagnostic> {
        let (values, text, depth) = weight;
        self.values += values;
        self.text += text;
        let refusal = if depth > DEEPEST {
            format!("the file nests deeper than {DEEPEST} levels")
        } else if self.values > MOST_VALUES || self.text > MOST_TEXT {
            let megabytes = MOST_TEXT >> 20;
            format!(
                "with its aliases expanded, the file passes {MOST_VALUES} values or {megabytes} MB"
            )
        } else {
            return Ok(());
        };
        Err(Diagnostic::error(refusal).at(span.clone()))
    }
}
