//! A real Docker behind a proxy that gives it the API of a later one, which Debian does not have:
//! it says that it is 1.53, has no `POST /session`, and takes gRPC on its socket.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

/// Starts the proxy in front of the Docker on this loopback port, and returns its own port.
pub fn start_proxy(docker_port: u16) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            std::thread::spawn(move || serve(client, docker_port));
        }
    });
    port
}

/// Reads up to the first empty line, and no further.
fn read_head(reader: &mut impl BufRead) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") && reader.read_line(&mut head)? > 0 {}
    Ok(head)
}

fn serve(mut client: TcpStream, docker_port: u16) -> io::Result<()> {
    let mut from_client = BufReader::new(client.try_clone()?);
    let head = read_head(&mut from_client)?;
    if head.starts_with("POST /session ") {
        return client.write_all(b"HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\n\r\n");
    }
    let mut docker = TcpStream::connect(("127.0.0.1", docker_port))?;
    let mut from_docker = BufReader::new(docker.try_clone()?);
    client.set_nodelay(true)?;
    docker.set_nodelay(true)?;
    if head.lines().next().is_some_and(|line| line.contains("/version ")) {
        docker.write_all(b"GET /version HTTP/1.0\r\n\r\n")?;
        let mut answer = String::new();
        from_docker.read_to_string(&mut answer)?;
        return client.write_all(answer.replace("\"1.45\"", "\"1.53\"").as_bytes());
    }
    if head.starts_with("PRI * HTTP/2.0") {
        docker.write_all(
            b"POST /grpc HTTP/1.1\r\nhost: docker\r\nconnection: Upgrade\r\nupgrade: h2c\r\n\r\n",
        )?;
        read_head(&mut from_docker)?;
    }
    docker.write_all(head.as_bytes())?;
    std::thread::spawn(move || {
        io::copy(&mut from_client, &mut docker).and(docker.shutdown(Shutdown::Write))
    });
    io::copy(&mut from_docker, &mut client).and(client.shutdown(Shutdown::Both))
}
