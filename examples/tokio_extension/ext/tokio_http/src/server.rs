//! `TokioHttp.listen`: each request goes into a queue, with a future for its answer.

use std::{
    convert::Infallible,
    future::poll_fn,
    net::Ipv4Addr,
    pin::pin,
    task::Poll,
    time::{Duration, SystemTime},
};

use holdfast::ruby::{Binary, FutureHandle, Parcel, QueueHandle, Timeout};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    Response, StatusCode,
    body::{Bytes, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::{rt::TokioIo, server::graceful::GracefulShutdown};
use magnus::{Error, Object, RModule, Ruby, function};
use serde::{Deserialize, Serialize};
use tokio::{net::TcpListener, time};

use crate::runtime::{RUNTIME, block_on, io_error};

const MAX_BODY: usize = 1 << 20;

/// A Hash, to Ruby.
#[derive(Serialize)]
struct Request<'head> {
    method: &'head str,
    path: &'head str,
    body: Binary<Bytes>,
    received_at: SystemTime,
    reply: &'head FutureHandle,
}

#[derive(Deserialize)]
struct Reply {
    status: u16,
    body: Binary<Bytes>,
}

/// hyper drops a request's future when its client hangs up. This tells Ruby.
struct CancelOnDrop(FutureHandle);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

pub fn define(module: RModule) -> Result<(), Error> {
    module.define_singleton_method("listen", function!(listen, 4))
}

/// Serves until `stop` is resolved, and closes `requests` once all that were begun are answered.
/// A request that finds no room within `patience` seconds is refused. It returns the port.
fn listen(
    ruby: &Ruby,
    port: u16,
    requests: QueueHandle,
    patience: f64,
    stop: FutureHandle,
) -> Result<u16, Error> {
    let patience = Duration::try_from_secs_f64(patience)
        .map_err(|error| Error::new(ruby.exception_arg_error(), error.to_string()))?;
    let listener = block_on(
        ruby,
        Timeout::NONE,
        TcpListener::bind((Ipv4Addr::LOCALHOST, port)),
    )?;
    let listener = listener.map_err(|it| io_error(ruby, it))?;
    let address = listener.local_addr().map_err(|it| io_error(ruby, it))?;
    RUNTIME.spawn(serve(listener, requests, patience, stop));
    Ok(address.port())
}

async fn serve(
    listener: TcpListener,
    requests: QueueHandle,
    patience: Duration,
    stop: FutureHandle,
) {
    let (connections, mut stopped) = (GracefulShutdown::new(), pin!(stop.wait_async()));
    while let Some(accepted) = poll_fn(|context| match stopped.as_mut().poll(context) {
        Poll::Ready(_) => Poll::Ready(None),
        Poll::Pending => listener.poll_accept(context).map(Some),
    })
    .await
    {
        let Ok((stream, _)) = accepted else {
            // Most likely there is no descriptor free.
            time::sleep(Duration::from_millis(10)).await;
            continue;
        };
        let requests = requests.clone();
        let service = service_fn(move |request| respond(request, requests.clone(), patience));
        tokio::spawn(
            connections
                .watch(http1::Builder::new().serve_connection(TokioIo::new(stream), service)),
        );
    }
    drop(listener);
    connections.shutdown().await;
    requests.close();
}

async fn respond(
    request: hyper::Request<Incoming>,
    requests: QueueHandle,
    patience: Duration,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let answer = ask_ruby(request, &requests, patience).await;
    let (status, body) = answer.unwrap_or_else(|status| (status, Bytes::new()));
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    Ok(response)
}

async fn ask_ruby(
    request: hyper::Request<Incoming>,
    requests: &QueueHandle,
    patience: Duration,
) -> Result<(StatusCode, Bytes), StatusCode> {
    let (head, body) = request.into_parts();
    let body = Limited::new(body, MAX_BODY)
        .collect()
        .await
        .or(Err(StatusCode::PAYLOAD_TOO_LARGE))?;
    let reply = CancelOnDrop(FutureHandle::new());
    let parcel = Parcel::new(&Request {
        method: head.method.as_str(),
        path: head.uri.path(),
        body: Binary(body.to_bytes()),
        received_at: SystemTime::now(),
        reply: &reply.0,
    });
    // The timeout drops the push, which is safe: it has then pushed nothing.
    let push = requests.push_async(parcel.map_err(failed)?);
    let Ok(Ok(())) = time::timeout(patience, push).await else {
        return Err(StatusCode::SERVICE_UNAVAILABLE);
    };
    let Reply { status, body } = reply
        .0
        .wait_async()
        .await
        .map_err(failed)?
        .read()
        .map_err(failed)?;
    Ok((StatusCode::from_u16(status).map_err(failed)?, body.0))
}

fn failed(error: impl std::fmt::Display) -> StatusCode {
    eprintln!("tokio_http: {error}");
    StatusCode::INTERNAL_SERVER_ERROR
}
