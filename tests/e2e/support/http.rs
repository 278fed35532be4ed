//! HTTP/1.1 to loopback, by hand: a library would retry, and so hide a request that was lost.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::{Value, WAIT_TIMEOUT};

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    head: Vec<String>,
    pub body: String,
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut fields = self.head.iter().filter_map(|line| line.split_once(": "));
        fields.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

pub struct Connection(pub BufReader<TcpStream>);

impl Connection {
    pub fn open(port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// `line` is the method and the path.
    pub fn send(
        &mut self,
        line: &str,
        headers: &[(&str, String)],
        body: &[u8],
    ) -> io::Result<Answer> {
        let mut request = format!("{line} HTTP/1.1\r\ncontent-length: {}\r\n", body.len());
        if !headers.iter().any(|(name, _)| *name == "host") {
            request += &format!("host: {}\r\n", self.0.get_ref().peer_addr()?);
        }
        request.extend(headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
        self.0.get_mut().write_all(&[request.as_bytes(), b"\r\n", body].concat())?;

        let head =
            self.0.by_ref().lines().take_while(|line| !line.as_ref().is_ok_and(String::is_empty));
        let head: Vec<_> = head.collect::<io::Result<_>>()?;
        let status = head.first().and_then(|line| line.split(' ').nth(1)?.parse().ok());
        let mut answer = Answer {
            status: status.ok_or(io::ErrorKind::UnexpectedEof)?,
            head,
            body: String::new(),
        };
        let mut body = self.read_bytes(
            answer.header("content-length").map_or(0, |length| length.parse().unwrap()),
        )?;
        while answer.header("transfer-encoding").is_some() {
            let mut size = String::new();
            self.0.read_line(&mut size)?;
            let size = usize::from_str_radix(size.trim(), 16).map_err(io::Error::other)?;
            body.extend(&self.read_bytes(size + 2)?[..size]);
            if size == 0 {
                break;
            }
        }
        answer.body = String::from_utf8_lossy(&body).into();
        Ok(answer)
    }

    fn read_bytes(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Opens what a proxy takes for a WebSocket, to an app that echoes.
    pub fn upgraded(port: u16, domain: String) -> Self {
        let mut connection = Self::open(port).unwrap();
        let headers =
            [("host", domain), ("connection", "Upgrade".into()), ("upgrade", "websocket".into())];
        assert_eq!(connection.send("GET /", &headers, b"").unwrap().status, 101);
        connection
    }

    pub fn echoes(&mut self) -> bool {
        self.0.get_mut().write_all(b"ping").is_ok()
            && self.read_bytes(4).is_ok_and(|echo| echo == b"ping")
    }
}

pub fn request(
    port: u16,
    line: &str,
    headers: &[(&str, String)],
    body: &[u8],
) -> io::Result<Answer> {
    Connection::open(port)?.send(line, headers, body)
}
