//! `cutover secret`.

use std::io::IsTerminal;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use clap::{Args, Subcommand};
use http::Method;

use super::client::Client;
use super::input;
use super::lists::History;
use super::output::{complain, table};
use super::variables::{self, ImportOptions};
use crate::control::requests::SecretValue;
use crate::model::{Page, Secret, text};

#[derive(Subcommand)]
pub enum Command {
    /// Set a secret to what is on standard input, less one line end
    Set {
        #[command(flatten)]
        name: SecretName,
        /// Keep the input byte for byte, with its line ends and any byte-order mark
        #[arg(long)]
        raw: bool,
    },
    /// Remove a secret
    Unset(SecretName),
    /// Set a secret for every variable in a .env or JSON file; - is standard input
    Import {
        #[command(flatten)]
        options: ImportOptions,
        /// The secrets are for checks, which get none of the others
        #[arg(long)]
        checks: bool,
    },
    /// List the secrets' names. Their values cannot be read back
    #[command(visible_alias = "ls")]
    List(History),
}

#[derive(Args)]
pub struct SecretName {
    app: String,
    key: String,
    /// Taken only to be refused without being repeated.
    #[arg(hide = true)]
    value: Vec<String>,
    /// The secret is for checks, which get none of the others
    #[arg(long)]
    checks: bool,
}

pub async fn run(client: &Client, command: Command) -> Result<()> {
    let call = |method, SecretName { app, key, checks, .. }: &SecretName| {
        client.call(method, &["apps", app, "secrets", key]).query(&[("checks", checks)])
    };
    match command {
        Command::Set { name, raw } => {
            let how = format!("cutover secret set {} NAME <file", name.app);
            ensure!(
                name.value.is_empty() && !name.key.contains('='),
                "the value goes on standard input, where others cannot see it: {how}"
            );
            let value = read_value(&name, raw)?;
            let advice = advice(client, &name.app, name.checks).await?;
            let set = |secret: &Secret| format!("Set {}. {advice}", secret.name);
            call(Method::PUT, &name).body(&SecretValue { value }).show(set).await?;
            variables::warn_of_odd_names([&name.key]);
        }
        Command::Unset(name) => {
            let advice = advice(client, &name.app, name.checks).await?;
            let removed = |secret: &Secret| format!("Removed {}. {advice}", secret.name);
            call(Method::DELETE, &name).show(removed).await?;
        }
        Command::Import { options, checks } => {
            let values = options.read(variables::Kind::Secret)?;
            let advice = advice(client, &options.app, checks).await?;
            let set = |secrets: &Page<Secret>| format!("Set {} secret(s). {advice}", secrets.total);
            let call = client.call(Method::PATCH, &["apps", &options.app, "secrets"]);
            call.query(&[("checks", checks)]).body(&values).show(set).await?;
            variables::warn_of_odd_names(values.keys());
        }
        Command::List(list) => {
            let row = |secret: &Secret| {
                [secret.name.clone(), secret.kind.to_string(), secret.entity.updated_at.ago()]
            };
            let present = |all: &[Secret]| table(["NAME", "FOR", "SET"], all.iter().map(row));
            list.show(client, "secrets", present).await?;
        }
    }
    Ok(())
}

async fn advice(client: &Client, app: &str, for_checks: bool) -> Result<String> {
    if for_checks {
        return Ok("It takes effect with the next check.".into());
    }
    variables::advice(client, app).await
}

fn read_value(SecretName { app, key, .. }: &SecretName, raw: bool) -> Result<String> {
    let value = if std::io::stdin().is_terminal() {
        let terminal = console::Term::stderr();
        terminal.write_str(&format!("Value of {key} (not shown): "))?;
        terminal.read_secure_line()?
    } else {
        let bytes = input::bytes(Path::new("-"))?;
        let value = if raw { String::from_utf8(bytes).ok() } else { as_saved(&bytes) };
        value.ok_or_else(|| {
            anyhow!("the value is not UTF-8 text: save it as that, or encode it, as with `base64`")
        })?
    };
    ensure!(
        !value.is_empty(),
        "no value came on standard input. For an empty one: cutover env set {app} {key}="
    );
    if !raw && value.trim() != value && !value.trim().contains('\n') {
        complain("warning", "the value has a space or an empty line around it, which is kept");
    }
    Ok(value)
}

/// The text of a file, without what an editor adds: a byte-order mark, Windows' line ends, and the
/// last line end. Where line ends are mixed, they are part of the value.
fn as_saved(bytes: &[u8]) -> Option<String> {
    let mut value = text::decode_exactly(bytes).ok()?;
    if value.matches("\r\n").count() == value.matches('\n').count() {
        value = value.replace("\r\n", "\n");
    }
    Some(value.strip_suffix("\r\n").or(value.strip_suffix('\n')).unwrap_or(&value).into())
}

#[cfg(test)]
mod tests {
    use super::as_saved;

    #[test]
    fn a_value_is_what_was_typed_into_the_editor() {
        let utf16: Vec<_> =
            "\u{feff}é\r\nb\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in ["é\nb".as_bytes(), "\u{feff}é\nb\n".as_bytes(), "é\r\nb".as_bytes(), &utf16]
        {
            assert_eq!(as_saved(saved).unwrap(), "é\nb");
        }
        assert_eq!(as_saved(b"a\r\nb\rc\n\n").unwrap(), "a\r\nb\rc\n");
        assert_eq!(as_saved(b"caf\xe9"), None);
    }
}
