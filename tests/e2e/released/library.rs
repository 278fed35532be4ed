//! Lists a library's public items, from rustdoc's JSON.
//!
//! Types go by the names that they are exported under. The names of arguments and lifetimes, and
//! items that are hidden from the documentation, are left out.

use std::collections::HashMap;

use serde_json::Value;

use super::listing::Listing;

/// Traits that the compiler implements by itself, and that no stable program names.
const UNNAMED_TRAITS: [&str; 4] = ["Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"];
/// These follow from every private field, down into the dependencies, and are not promised.
const INCIDENTAL_TRAITS: [&str; 3] = ["RefUnwindSafe", "Unpin", "UnwindSafe"];
/// Stands for a type or a trait that is not exported.
const PRIVATE: &str = "{private}";

/// An item that is exported under several names is written with the one that `released` has.
pub fn list(json: &Value, released: &Listing) -> Listing {
    let mut library = Library { json, names: HashMap::new() };
    let mut exports = Vec::new();
    library.collect_exports(&json["root"], "", &mut exports);
    exports.sort_by_key(|(name, _)| (!released.has(name), name.clone()));
    for (name, id) in &exports {
        library.names.entry(id.to_string()).or_insert(name.clone());
    }
    let mut listing = Listing::default();
    for (name, id) in &exports {
        library.describe(name, id, &mut listing);
    }
    listing
}

struct Library<'a> {
    json: &'a Value,
    /// The exported items, by id.
    names: HashMap<String, String>,
}

fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// The name and the content of one of rustdoc's enum values.
fn tagged(value: &Value) -> (&str, &Value) {
    match value {
        Value::Object(map) => map.iter().next().map(|(tag, inner)| (tag.as_str(), inner)).unwrap(),
        _ => (
            value.as_str().unwrap_or_else(|| panic!("rustdoc's format has changed: {value}")),
            &Value::Null,
        ),
    }
}

fn name_of(item: &Value) -> &str {
    item["name"].as_str().unwrap()
}

fn has_attribute(item: &Value, name: &str) -> bool {
    item["attrs"].to_string().contains(name)
}

fn is_hidden(item: &Value) -> bool {
    has_attribute(item, "doc(hidden)")
}

fn join(parts: impl Iterator<Item = String>, separator: &str) -> String {
    parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(separator)
}

fn wrap(before: &str, text: String, after: &str) -> String {
    if text.is_empty() { text } else { format!("{before}{text}{after}") }
}

/// Only `'static` is told from the others.
fn lifetime(name: &Value) -> String {
    if name == "'static" { "'static".into() } else { String::new() }
}

impl<'a> Library<'a> {
    /// `Null` for an item of another crate.
    fn item(&self, id: &Value) -> &'a Value {
        &self.json["index"][id.to_string()]
    }

    fn items(&self, ids: &Value) -> Vec<&'a Value> {
        each(ids).map(|id| self.item(id)).filter(|item| !item.is_null()).collect()
    }

    fn is_local(&self, id: &Value) -> bool {
        let summary = &self.json["paths"][id.to_string()];
        summary.is_null() || summary["crate_id"] == 0
    }

    fn collect_exports(&self, module: &Value, prefix: &str, exports: &mut Vec<(String, Value)>) {
        for item in self.items(&self.item(module)["inner"]["module"]["items"]) {
            let import = &item["inner"]["use"];
            if item["name"].is_null() && import.is_null() {
                continue;
            }
            let named = if import.is_null() { item } else { import };
            let mut id = &named["id"];
            // `pub type Old = New` keeps a name as `pub use New as Old` does.
            let aliased = &self.item(id)["inner"]["type_alias"]["type"]["resolved_path"];
            if !aliased.is_null()
                && self.is_local(&aliased["id"])
                && self.arguments(&aliased["args"], "Self").is_empty()
            {
                id = &aliased["id"];
            }
            let name = format!("{prefix}{}", name_of(named));
            if import["is_glob"] == true {
                self.collect_exports(id, prefix, exports);
            } else if is_hidden(item) {
                continue;
            } else if self.item(id)["inner"]["module"].is_object() {
                self.collect_exports(id, &format!("{name}::"), exports);
            } else {
                exports.push((name, id.clone()));
            }
        }
    }

    fn describe(&self, name: &str, id: &Value, listing: &mut Listing) {
        if !self.is_local(id) {
            return listing.add(name, format!("is {}", self.foreign_name(id)));
        }
        let item = self.item(id);
        let (kind, inner) = tagged(&item["inner"]);
        match kind {
            "struct" => self.describe_fields(name, item, &inner["kind"], listing),
            "enum" => self.describe_variants(name, item, listing),
            "trait" => self.describe_trait(name, inner, listing),
            _ => return listing.add(name, self.signature(item, "Self")),
        }
        let lifetimes =
            each(&inner["generics"]["params"]).filter(|p| tagged(&p["kind"]).0 == "lifetime");
        let lifetimes = wrap("<", join(lifetimes.map(|_| "'_".into()), ", "), ">");
        listing
            .add(name, format!("is {kind}{lifetimes}{}", self.generics(&inner["generics"], name)));
        for block in self.items(&inner["impls"]) {
            self.describe_impl(
                name,
                &self.names[&id.to_string()],
                &block["inner"]["impl"],
                listing,
            );
        }
    }

    /// Of a struct or a variant.
    fn describe_fields(&self, name: &str, item: &Value, shape: &Value, listing: &mut Listing) {
        let (form, inner) = tagged(shape);
        let ids = if form == "tuple" { inner } else { &inner["fields"] };
        let fields = self.items(ids);
        let is_complete = fields.len() == each(ids).count()
            && inner["has_stripped_fields"] != true
            && !has_attribute(item, "non_exhaustive");
        if is_complete {
            let mut names: Vec<_> = fields.iter().map(|field| name_of(field)).collect();
            names.sort();
            let brackets = if form == "tuple" { ["(", ")"] } else { ["{ ", " }"] };
            let fields = wrap(brackets[0], names.join(", "), brackets[1]);
            listing.add(name, format!("is built and matched as Self{fields}"));
        }
        for field in fields.into_iter().filter(|field| !is_hidden(field)) {
            let kind = self.type_name(&field["inner"]["struct_field"], name);
            listing.add(&format!("{name}.{}", name_of(field)), format!("is {kind}"));
        }
    }

    fn describe_variants(&self, name: &str, item: &Value, listing: &mut Listing) {
        let is_exhaustive = !has_attribute(item, "non_exhaustive");
        if is_exhaustive {
            listing.add(name, "is matched with no wildcard");
        }
        for variant in self.items(&item["inner"]["enum"]["variants"]) {
            if is_exhaustive {
                listing.add(name, format!("requires a match arm for {}", name_of(variant)));
            }
            if !is_hidden(variant) {
                let subject = format!("{name}::{}", name_of(variant));
                listing.add(&subject, "is a variant");
                self.describe_fields(
                    &subject,
                    variant,
                    &variant["inner"]["variant"]["kind"],
                    listing,
                );
            }
        }
    }

    fn describe_trait(&self, name: &str, inner: &Value, listing: &mut Listing) {
        if inner["is_dyn_compatible"] == true {
            listing.add(name, "works with dyn");
        }
        for bound in each(&inner["bounds"]).map(|bound| self.bound(bound, "Self")) {
            listing.add(name, format!("implies {bound}"));
            listing.add(name, format!("requires {bound}"));
        }
        for member in self.items(&inner["items"]) {
            let (kind, content) = tagged(&member["inner"]);
            let has_default = match kind {
                "function" => content["has_body"] == true,
                "assoc_const" => !content["value"].is_null(),
                _ => !content["type"].is_null(),
            };
            if !has_default {
                listing.add(name, format!("requires an implementation of {}", name_of(member)));
            }
            if !is_hidden(member) {
                listing
                    .add(&format!("{name}::{}", name_of(member)), self.signature(member, "Self"));
            }
        }
        for block in self.items(&inner["implementations"]) {
            let block = &block["inner"]["impl"];
            if block["for"]["generic"].is_string() {
                listing.add(
                    name,
                    format!("is implemented for any{}", self.generics(&block["generics"], "Self")),
                );
            }
        }
    }

    /// `this` is how the type is written in signatures.
    fn describe_impl(&self, name: &str, this: &str, block: &Value, listing: &mut Listing) {
        if block["trait"].is_null() {
            for member in
                self.items(&block["items"]).into_iter().filter(|member| !is_hidden(member))
            {
                listing.add(&format!("{name}::{}", name_of(member)), self.signature(member, this));
            }
        } else if block["blanket_impl"].is_null() && block["is_negative"] == false {
            let implemented = self.path(&block["trait"], this);
            let is_promised =
                ![&UNNAMED_TRAITS[..], &INCIDENTAL_TRAITS].concat().contains(&implemented.as_str());
            if is_promised
                && !implemented.contains(PRIVATE)
                && self.type_name(&block["for"], this) == this
            {
                listing.add(name, format!("implements {implemented}"));
            }
        }
    }

    fn signature(&self, item: &Value, this: &str) -> String {
        let (kind, inner) = tagged(&item["inner"]);
        if kind != "function" {
            return match &inner["type"] {
                Value::Null => format!("is {kind}"),
                of => format!("is {kind} {}", self.type_name(of, this)),
            };
        }
        let qualifiers = ["async", "unsafe"]
            .into_iter()
            .filter(|word| inner["header"][format!("is_{word}")] == true);
        let qualifiers: String = qualifiers.map(|word| format!("{word} ")).collect();
        let generics = self.generics(&inner["generics"], this);
        format!("is {qualifiers}fn{}{generics}", self.call(&inner["sig"], this))
    }

    fn call(&self, signature: &Value, this: &str) -> String {
        let input = |input: &Value| {
            let receiver = if input[0] == "self" { "self: " } else { "" };
            format!("{receiver}{}", self.type_name(&input[1], this))
        };
        let inputs = join(each(&signature["inputs"]).map(input), ", ");
        format!("({inputs}){}", wrap(" -> ", self.type_name(&signature["output"], this), ""))
    }

    /// Type parameters and their bounds, but for those that `impl Trait` stands for.
    fn generics(&self, generics: &Value, this: &str) -> String {
        let parameter = |parameter: &Value| match tagged(&parameter["kind"]) {
            ("lifetime", _) => String::new(),
            (_, inner) if inner["is_synthetic"] == true => String::new(),
            (_, inner) => format!(
                "{}{}",
                name_of(parameter),
                wrap(": ", self.bounds(&inner["bounds"], this), "")
            ),
        };
        let predicate = |predicate: &Value| {
            let predicate = &predicate["bound_predicate"];
            let subject = format!("{}: ", self.type_name(&predicate["type"], this));
            wrap(&subject, self.bounds(&predicate["bounds"], this), "")
        };
        let parameters = each(&generics["params"]).map(parameter);
        wrap(
            " where ",
            join(parameters.chain(each(&generics["where_predicates"]).map(predicate)), ", "),
            "",
        )
    }

    fn bounds(&self, bounds: &Value, this: &str) -> String {
        let mut bounds: Vec<_> = each(bounds).map(|bound| self.bound(bound, this)).collect();
        bounds.sort();
        join(bounds.into_iter(), " + ")
    }

    fn bound(&self, bound: &Value, this: &str) -> String {
        match tagged(bound) {
            ("trait_bound", inner) if inner["modifier"] == "maybe" => {
                format!("?{}", self.path(&inner["trait"], this))
            }
            ("trait_bound", inner) => self.path(&inner["trait"], this),
            (_, inner) => lifetime(inner),
        }
    }

    /// By its crate and its own name, as the modules in between are that crate's business.
    fn foreign_name(&self, id: &Value) -> String {
        let path: Vec<_> =
            each(&self.json["paths"][id.to_string()]["path"]).filter_map(Value::as_str).collect();
        match (path[0], path[path.len() - 1]) {
            ("std" | "core" | "alloc", name) => name.into(),
            (origin, name) => format!("{}::{name}", origin.trim_end_matches("_core")),
        }
    }

    fn path(&self, path: &Value, this: &str) -> String {
        let name = match self.is_local(&path["id"]) {
            true => self.names.get(&path["id"].to_string()).map_or(PRIVATE, String::as_str).into(),
            false => self.foreign_name(&path["id"]),
        };
        format!("{name}{}", self.arguments(&path["args"], this))
    }

    fn arguments(&self, arguments: &Value, this: &str) -> String {
        if let Some(call) = arguments.get("parenthesized") {
            let inputs = join(each(&call["inputs"]).map(|input| self.type_name(input, this)), ", ");
            return format!(
                "({inputs}){}",
                wrap(" -> ", self.type_name(&call["output"], this), "")
            );
        }
        let argument = |argument: &Value| match tagged(argument) {
            ("type", inner) => self.type_name(inner, this),
            ("lifetime", inner) => lifetime(inner),
            (_, inner) => inner["expr"].as_str().unwrap_or("_").into(),
        };
        let constraint = |constraint: &Value| {
            let binding = &constraint["binding"];
            let bound = self.type_name(&binding["equality"]["type"], this)
                + &self.bounds(&binding["constraint"], this);
            format!("{} = {bound}", name_of(constraint))
        };
        let list = &arguments["angle_bracketed"];
        wrap(
            "<",
            join(
                each(&list["args"]).map(argument).chain(each(&list["constraints"]).map(constraint)),
                ", ",
            ),
            ">",
        )
    }

    fn type_name(&self, of: &Value, this: &str) -> String {
        if of.is_null() {
            return String::new();
        }
        let name = |of: &Value| self.type_name(of, this);
        let (kind, inner) = tagged(of);
        let mutability = if inner["is_mutable"] == true { "mut " } else { "" };
        match kind {
            "generic" if inner == "Self" => this.into(),
            "generic" | "primitive" => inner.as_str().unwrap().into(),
            "resolved_path" => self.path(inner, this),
            "borrowed_ref" => format!(
                "&{}{mutability}{}",
                wrap("", lifetime(&inner["lifetime"]), " "),
                name(&inner["type"])
            ),
            "raw_pointer" => format!("*{mutability}{}", name(&inner["type"])),
            "slice" => format!("[{}]", name(inner)),
            "array" => format!("[{}; {}]", name(&inner["type"]), inner["len"].as_str().unwrap()),
            "tuple" => format!("({})", join(each(inner).map(name), ", ")),
            "impl_trait" => format!("impl {}", self.bounds(inner, this)),
            "dyn_trait" => format!(
                "dyn {}",
                join(each(&inner["traits"]).map(|bound| self.path(&bound["trait"], this)), " + ")
            ),
            "function_pointer" => format!("fn{}", self.call(&inner["sig"], this)),
            "qualified_path" => format!("{}::{}", name(&inner["self_type"]), name_of(inner)),
            _ => panic!("rustdoc has a kind of type that is not listed yet: {of}"),
        }
    }
}
