//! The JSON format of Cutover's own log.

use std::fmt;

use serde_json::{Map, Value};
use tracing::{Event, Subscriber};
use tracing_subscriber::fmt::format::{self, JsonFields, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormattedFields};
use tracing_subscriber::registry::LookupSpan;

/// Writes an event's fields at the top level of an object, and its spans under `spans`:
///
/// ```json
/// {"timestamp":"…","level":"WARN","message":"…","spans":{"worker":{"name":"gc"}}}
/// ```
///
/// The spans are not written by `tracing_subscriber`, because it puts a span's own name under the
/// key `name`. That would hide a field called `name` from most JSON parsers.
pub struct JsonLog;

impl<S> FormatEvent<S, JsonFields> for JsonLog
where
    S: Subscriber + for<'a> LookupSpan<'a>,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, JsonFields>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let without_spans = format::json()
            .flatten_event(true)
            .with_target(false)
            .with_current_span(false)
            .with_span_list(false);
        let mut line = String::new();
        without_spans.format_event(context, Writer::new(&mut line), event)?;

        let mut spans = Map::new();
        for span in context.event_scope().into_iter().flat_map(|scope| scope.from_root()) {
            let extensions = span.extensions();
            let fields = extensions.get::<FormattedFields<JsonFields>>();
            let fields = fields.and_then(|fields| serde_json::from_str(fields).ok());
            spans.insert(span.name().into(), fields.unwrap_or(Value::Null));
        }
        match line.trim_end().strip_suffix('}') {
            Some(start) if !spans.is_empty() => {
                writeln!(writer, r#"{start},"spans":{}}}"#, Value::Object(spans))
            }
            _ => writer.write_str(&line),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use serde_json::json;

    use super::*;

    #[test]
    fn a_line_has_its_own_fields_and_those_of_its_spans() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let writer = Arc::new(file.reopen().unwrap());
        let subscriber =
            tracing_subscriber::fmt().json().event_format(JsonLog).with_writer(writer).finish();
        tracing::subscriber::with_default(subscriber, || {
            tracing::warn!("outside");
            let _worker = tracing::error_span!("worker", name = %"gc").entered();
            let _app = tracing::error_span!("app", name = %"shop").entered();
            tracing::warn!(worker = "gc", "inside");
        });

        let parse = |line| {
            let mut fields: Map<String, Value> = serde_json::from_str(line).unwrap();
            assert!(fields.remove("timestamp").is_some());
            Value::Object(fields)
        };
        let log = std::fs::read_to_string(file.path()).unwrap();
        let spans = json!({"worker": {"name": "gc"}, "app": {"name": "shop"}});
        let expected = [
            json!({"level": "WARN", "message": "outside"}),
            json!({"level": "WARN", "message": "inside", "worker": "gc", "spans": spans}),
        ];
        assert_eq!(log.lines().map(parse).collect::<Vec<_>>(), expected);
    }
}
