//! Runs shell scripts on a host.

use anyhow::{Result, bail};
use tokio::io::AsyncRead;

use super::interface::Host;
use super::stdio::collect;

/// Runs `source` with `sh -e` as root, and returns its standard output. Pass every variable value
/// in `arguments`, where the shell cannot interpret it as code.
pub async fn script(
    host: &dyn Host,
    source: &str,
    arguments: &[&str],
    input: impl AsyncRead + Send + Unpin,
) -> Result<Vec<u8>> {
    let command = [&["sh", "-ec", source, "sh"], arguments].concat();
    let (code, out, err) =
        collect(|sink| async move { host.exec(&command, Box::new(input), &sink).await }).await;
    let code = code?;
    if code == 0 {
        return Ok(out);
    }
    let err = String::from_utf8_lossy(&err);
    let message = err.trim();
    if message.is_empty() {
        bail!("a command exited with code {code}");
    }
    let is_sudo_error =
        |line: &str| line.contains("sudo") && !line.contains("unable to resolve host");
    if message.lines().any(is_sudo_error) {
        bail!("{message}: the user must be root, or have sudo with no password");
    }
    bail!("{message}")
}
