//! Fetches a route from a running server's monitor.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use http_body_util::{BodyExt, Full, Limited};
use hyper::Request;
use hyper::body::Bytes;
use hyper::header::HOST;
use hyper_util::rt::TokioIo;

use crate::host::tcp;

pub fn fetch(address: SocketAddr, route: &str) -> Result<Bytes> {
    let get = async {
        let stream = tokio::net::TcpStream::connect(address).await?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let response = sender
            .send_request(
                Request::get(route)
                    .header(HOST, address.to_string())
                    .body(Full::<Bytes>::default())?,
            )
            .await?;
        anyhow::Ok(
            Limited::new(response.into_body(), 16 << 20)
                .collect()
                .await
                .map_err(anyhow::Error::from_boxed)?
                .to_bytes(),
        )
    };
    let body =
        tcp::runtime()?.block_on(async { tokio::time::timeout(Duration::from_secs(5), get).await });
    body.ok().and_then(Result::ok).with_context(|| {
        format!("no server answers on {address}; start `tockd serve`, or give its address with --metrics")
    })
}
