//! A minimal HTTP client, with which `tockd status` reads a running server's monitor.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use http_body_util::{BodyExt, Full, Limited};
use hyper::Request;
use hyper::body::Bytes;
use hyper::client::conn::http1;
use hyper::header::HOST;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::host::tcp;

/// The time allowed for the whole request, from connecting to the last byte.
const TIMEOUT: Duration = Duration::from_secs(5);
/// The longest body that is read, in case what listens at the address is not our monitor.
const MAX_BODY_LEN: usize = 16 * 1024 * 1024;

/// The body of the response to `GET route`, whatever its status.
pub fn fetch(address: SocketAddr, route: &str) -> Result<Bytes> {
    let get_in_time = async { tokio::time::timeout(TIMEOUT, get(address, route)).await? };
    tcp::runtime()?.block_on(get_in_time).with_context(|| {
        format!(
            "no server answers on {address}; start `tockd serve`, or give its address with \
             --metrics"
        )
    })
}

async fn get(address: SocketAddr, route: &str) -> Result<Bytes> {
    let stream = TcpStream::connect(address).await?;
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = Request::get(route)
        .header(HOST, address.to_string())
        .body(Full::<Bytes>::default())?;
    let response = sender.send_request(request).await?;
    let body = Limited::new(response.into_body(), MAX_BODY_LEN);
    let collected = body.collect().await.map_err(anyhow::Error::from_boxed)?;
    Ok(collected.to_bytes())
}
