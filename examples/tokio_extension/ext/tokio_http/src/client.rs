//! `TokioHttp.fetch`: a Ruby method that awaits Rust.

use std::net::Ipv4Addr;

use holdfast::ruby::Timeout;
use http_body_util::{BodyExt, Empty};
use hyper::{Request, body::Bytes, client::conn::http1, header::HOST};
use hyper_util::rt::TokioIo;
use magnus::{Error, Object, RModule, RString, Ruby, function};
use tokio::net::TcpStream;

use crate::runtime::{block_on, io_error};

pub fn define(module: RModule) -> Result<(), Error> {
    module.define_singleton_method("fetch", function!(fetch, 3))
}

fn fetch(ruby: &Ruby, port: u16, path: String, timeout: Timeout) -> Result<(u16, RString), Error> {
    let (status, body) =
        block_on(ruby, timeout, get(port, &path))?.map_err(|it| io_error(ruby, it))?;
    Ok((status, ruby.str_from_slice(&body)))
}

async fn get(
    port: u16,
    path: &str,
) -> Result<(u16, Bytes), Box<dyn std::error::Error + Send + Sync>> {
    let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    // It hangs up once the request is dropped.
    tokio::spawn(connection);
    let request = Request::get(path)
        .header(HOST, "localhost")
        .body(Empty::<Bytes>::new())?;
    let response = sender.send_request(request).await?;
    Ok((
        response.status().as_u16(),
        response.collect().await?.to_bytes(),
    ))
}
