//! The standard input and output of a command.

use bytes::Bytes;
use tokio::io::AsyncRead;
use tokio::sync::mpsc;

/// The most that one read of a file returns.
pub const MAX_READ_BYTES: usize = 4 << 20;
/// [`collect`] stops keeping a stream at this size. It leaves room for a whole file read over SSH.
const MAX_COLLECTED_BYTES: usize = 2 * MAX_READ_BYTES;

/// A command's standard input.
pub type Input<'a> = Box<dyn AsyncRead + Send + Unpin + 'a>;

/// Part of a command's standard output or standard error.
#[derive(Debug)]
pub enum Chunk {
    Out(Bytes),
    Err(Bytes),
}

/// Receives a command's output. The command is blocked while the channel is full.
pub type Sink = mpsc::Sender<Chunk>;

/// Runs `work`, and returns its result, its standard output and its standard error. Very long
/// output is cut off.
pub async fn collect<T, F: Future<Output = T>>(
    work: impl FnOnce(Sink) -> F,
) -> (T, Vec<u8>, Vec<u8>) {
    let (sink, mut chunks) = mpsc::channel(16);
    let mut out = Vec::new();
    let mut err = Vec::new();
    let receive = async {
        while let Some(chunk) = chunks.recv().await {
            let (buffer, bytes) = match chunk {
                Chunk::Out(bytes) => (&mut out, bytes),
                Chunk::Err(bytes) => (&mut err, bytes),
            };
            if buffer.len() < MAX_COLLECTED_BYTES {
                buffer.extend(bytes);
            }
        }
    };
    let (result, ()) = tokio::join!(work(sink), receive);
    (result, out, err)
}
