//! The app that the end-to-end tests deploy. It answers with the content of `/app/version`, and
//! misbehaves as `/app/mode` says. It uses only `std`, so that `rustc` can link it statically.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{env, fs, process, thread};

static HELD: AtomicUsize = AtomicUsize::new(0);
static RELEASED: AtomicBool = AtomicBool::new(false);
static SICK: AtomicBool = AtomicBool::new(false);

fn setting(name: &str) -> String {
    fs::read_to_string(name)
        .or_else(|_| fs::read_to_string(format!("/app/{name}")))
        .unwrap_or_default()
        .trim()
        .into()
}

fn main() -> io::Result<()> {
    println!("starting {}", setting("version"));
    if setting("mode") == "crash" {
        eprintln!("fatal: cannot open the ledger");
        process::exit(3);
    }
    while setting("mode") == "deaf" {
        thread::park();
    }
    let listener =
        TcpListener::bind(format!("0.0.0.0:{}", env::var("PORT").unwrap_or("8000".into())))?;
    for stream in listener.incoming() {
        let stream = stream?;
        thread::spawn(move || {
            if setting("mode").starts_with("grpc") {
                answer_grpc(stream)
            } else {
                answer_http(stream)
            }
        });
    }
    Ok(())
}

/// Speaks just enough HTTP/2 to answer one gRPC health check for the service `shop`.
fn answer_grpc(mut stream: TcpStream) -> io::Result<()> {
    const DATA: u8 = 0;
    const HEADERS: u8 = 1;
    const SETTINGS: u8 = 4;
    let frame = |kind, flags, id, payload: &[u8]| {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, id], payload].concat()
    };
    stream.read_exact(&mut [0; 24])?;
    stream.write_all(&frame(SETTINGS, 0, 0, &[]))?;
    loop {
        let mut head = [0; 9];
        stream.read_exact(&mut head)?;
        let mut payload = vec![0; u16::from_be_bytes([head[1], head[2]]).into()];
        stream.read_exact(&mut payload)?;
        if head[3] == DATA && payload.ends_with(b"\x0a\x04shop") {
            let status = if setting("mode") == "grpc" { 1 } else { 2 };
            let headers = frame(HEADERS, 4, head[8], b"\x88\x0f\x10\x10application/grpc");
            let trailers = frame(HEADERS, 5, head[8], b"\x00\x0bgrpc-status\x010");
            stream.write_all(
                &[headers, frame(DATA, 0, head[8], &[0, 0, 0, 0, 2, 8, status]), trailers].concat(),
            )?;
        }
    }
}

fn answer_http(mut stream: TcpStream) -> io::Result<()> {
    let version = setting("version");
    let mode = setting("mode");
    let mut reader = BufReader::new(stream.try_clone()?);
    loop {
        let lines =
            reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let head: Vec<_> = lines.collect();
        let Some(path) = head.first().and_then(|line| line.split([' ', '?']).nth(1)) else {
            return Ok(());
        };
        let header = |name: &str| {
            let mut fields = head.iter().filter_map(|line| line.split_once(": "));
            fields.find(|(key, _)| key.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value)
        };
        io::copy(
            &mut reader.by_ref().take(header("content-length").parse().unwrap_or(0)),
            &mut io::sink(),
        )?;
        if header("upgrade") == "websocket" {
            stream.write_all(
                b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\n\
                  Upgrade: websocket\r\n\r\n",
            )?;
            io::copy(&mut reader, &mut stream)?;
            return Ok(());
        }
        if mode == "slow" && path == "/" {
            thread::sleep(Duration::from_secs(3));
        }
        let (status, body) = match mode.as_str() {
            "picky" if !header("host").starts_with("shop.localhost") => {
                ("400 Bad Host", String::new())
            }
            "picky" if header("x-forwarded-proto").is_empty() => {
                ("301 Moved\r\nLocation: https://shop.localhost/", String::new())
            }
            "login" => ("302 Found\r\nLocation: /login", String::new()),
            "errors" if path == "/" => ("500 Broken", String::new()),
            "sick" => ("500 Sick", String::new()),
            _ if SICK.load(SeqCst) => ("500 Sick", String::new()),
            _ => answer(path, &version)
                .map_or(("404 Not Found", String::new()), |body| ("200 OK", body)),
        };
        stream.write_all(
            format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
        )?;
    }
}

fn answer(path: &str, version: &str) -> Option<String> {
    let (action, argument) = path.get(1..)?.split_once('/').unwrap_or((&path[1..], ""));
    match action {
        "" | "up" => {}
        "env" => return env::var(argument).ok(),
        "file" => return fs::read_to_string(format!("/{argument}")).ok(),
        "dial" => return io::read_to_string(TcpStream::connect(argument).ok()?).ok(),
        "print" => println!("{argument} is {}", env::var(argument).ok()?),
        "exit" => process::exit(9),
        "held" => return Some(HELD.load(SeqCst).to_string()),
        "release" => RELEASED.store(true, SeqCst),
        "sicken" => SICK.store(true, SeqCst),
        "hold" => {
            HELD.fetch_add(1, SeqCst);
            while !RELEASED.load(SeqCst) {
                thread::sleep(Duration::from_millis(10));
            }
        }
        "sleep" => {
            HELD.fetch_add(1, SeqCst);
            thread::sleep(Duration::from_secs(argument.parse().ok()?));
        }
        _ => return None,
    }
    Some(version.into())
}
