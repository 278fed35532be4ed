//! Parses YAML into a tree with source locations, and resolves aliases and merge keys.
//!
//! Scalars stay text: only the schema knows whether `no` or `1.10` is meant as anything else.

use std::collections::HashMap;
use std::ops::Range;

use granit_parser::{Event, Parser, ScalarStyle};
use indexmap::IndexMap;

use super::diagnostics::Diagnostic;

// These limits apply to the tree with every alias expanded.
const MAX_VALUES: usize = 100_000;
const MAX_TEXT_BYTES: usize = 4 << 20;
const MAX_DEPTH: usize = 32;

/// A range of bytes in the file.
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
    /// Each value is stored with the location of its key.
    Map(IndexMap<String, (Span, Node)>),
}

impl Node {
    /// Follows `path` through keys and list items as far as the file has them, and returns the
    /// location of the last one that it has.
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

    fn size(&self) -> TreeSize {
        let mut size = TreeSize::of_value(0);
        match &self.value {
            Value::Scalar { text, .. } => size.text_bytes = text.len(),
            Value::List(items) => {
                for item in items {
                    size.add(item.size(), 1);
                }
            }
            Value::Map(entries) => {
                for (key, (_, node)) in entries {
                    size.text_bytes += key.len();
                    size.add(node.size(), 1);
                }
            }
        }
        size
    }
}

/// The measurements of a tree that the limits apply to.
#[derive(Clone, Copy, Default)]
struct TreeSize {
    values: usize,
    text_bytes: usize,
    depth: usize,
}

impl TreeSize {
    /// The size of one value, without any children.
    fn of_value(text_bytes: usize) -> Self {
        Self { values: 1, text_bytes, depth: 0 }
    }

    /// Adds a subtree whose root is `depth` levels below the root of this tree.
    fn add(&mut self, subtree: Self, depth: usize) {
        self.values += subtree.values;
        self.text_bytes += subtree.text_bytes;
        self.depth = self.depth.max(depth + subtree.depth);
    }
}

/// Parses the single document in `source`, and returns `None` if there is none. Errors that leave
/// the tree usable are added to `diagnostics`.
pub fn parse(source: &str, diagnostics: &mut Vec<Diagnostic>) -> Result<Option<Node>, Diagnostic> {
    let mut reader = Reader {
        events: Parser::new_from_str(source),
        anchors: HashMap::new(),
        total: TreeSize::default(),
        diagnostics,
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
    /// The size of everything that has been read so far.
    total: TreeSize,
    diagnostics: &'a mut Vec<Diagnostic>,
}

impl Reader<'_> {
    /// Reads the next node. Returns `None` at the end of the enclosing collection or of the file.
    fn node(&mut self, depth: usize) -> Result<Option<Node>, Diagnostic> {
        loop {
            let Some(next) = self.events.next() else { return Ok(None) };
            let (event, location) = next.map_err(|error| {
                let offset = error.marker().byte_offset().unwrap_or_default();
                let help =
                    "indent with spaces, and quote text that contains `: ` or starts with `*`";
                Diagnostic::error(format!("this is not valid YAML: {}", error.info()))
                    .at(offset..offset)
                    .help(help)
            })?;
            let span = location.byte_range().unwrap_or_default();
            if event.tag().is_some_and(|tag| !tag.is_yaml_core_schema()) {
                let span =
                    location.tag_span().and_then(|tag| tag.byte_range()).unwrap_or(span.clone());
                let error = Diagnostic::error("YAML reads a leading `!` as a tag").at(span);
                self.diagnostics.push(error.help("put the whole value in quotes"));
            }
            let anchor = event.anchor_id();
            let value = match event {
                Event::Scalar { value, style, .. } => {
                    let is_unquoted = matches!(style, ScalarStyle::Plain { .. });
                    // The parser reports a missing value as a `~` that is not in the file.
                    let is_missing = is_unquoted && value == "~" && span.len() != 1;
                    let text = if is_missing { String::new() } else { value.into_owned() };
                    self.count(TreeSize::of_value(text.len()), depth, &span)?;
                    let null = is_unquoted && matches!(text.as_str(), "" | "~" | "null");
                    Value::Scalar { text, null }
                }
                Event::SequenceStart { .. } => {
                    self.count(TreeSize::of_value(0), depth, &span)?;
                    let items = std::iter::from_fn(|| self.node(depth + 1).transpose());
                    Value::List(items.collect::<Result<_, _>>()?)
                }
                Event::MappingStart { .. } => {
                    self.count(TreeSize::of_value(0), depth, &span)?;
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
        self.count(node.size(), depth, &span)?;
        Ok(node)
    }

    /// Reads the entries of a map. Its own keys take precedence over those that `<<` merges in.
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
                    let error = Diagnostic::error(format!("`{text}` is set twice")).at(key.span);
                    self.diagnostics.push(error.help("merge the two, or remove one"));
                }
                (Value::Scalar { text, .. }, node) => {
                    entries.insert(text, (key.span, node));
                }
                _ => self
                    .diagnostics
                    .push(Diagnostic::error("a key must be plain text").at(key.span)),
            }
        }
        for source in merged {
            let Value::Map(inherited) = source.value else {
                self.diagnostics
                    .push(Diagnostic::error("`<<` can only merge a map").at(source.span));
                continue;
            };
            for (key, entry) in inherited {
                entries.entry(key).or_insert(entry);
            }
        }
        Ok(Value::Map(entries))
    }

    /// Adds a subtree at `depth` to the total, and fails if the file then exceeds a limit.
    fn count(&mut self, size: TreeSize, depth: usize, span: &Span) -> Result<(), Diagnostic> {
        self.total.add(size, depth);
        let message = if self.total.depth > MAX_DEPTH {
            format!("the file nests deeper than {MAX_DEPTH} levels")
        } else if self.total.values > MAX_VALUES || self.total.text_bytes > MAX_TEXT_BYTES {
            let megabytes = MAX_TEXT_BYTES >> 20;
            format!(
                "with its aliases expanded, the file exceeds {MAX_VALUES} values or {megabytes} MB"
            )
        } else {
            return Ok(());
        };
        Err(Diagnostic::error(message).at(span.clone()))
    }
}
