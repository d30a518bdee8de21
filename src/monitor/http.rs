//! The monitor's routes, on a thread of their own that shares no lock with a worker.

use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;

use super::metrics;
use super::observer::Observer;
use crate::host::tcp;
use crate::host::threads::{self, lock};
use crate::live::Live;

const MAX_CONNECTIONS: usize = 64;
const DEADLINE: Duration = Duration::from_secs(10);
const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";
const SCRIPT: &str = "text/javascript; charset=utf-8";

pub fn spawn(live: &Arc<Live>, listener: TcpListener) -> Result<()> {
    let (observer, heartbeat) = (
        Arc::new(Mutex::new(Observer::new(live.clone()))),
        live.watchdog.watch("monitor"),
    );
    let run = async move {
        let shared = observer.clone();
        tokio::spawn(tcp::accept(
            listener.try_into()?,
            MAX_CONNECTIONS,
            DEADLINE,
            move |stream, _| {
                let observer = shared.clone();
                let service = hyper::service::service_fn(move |request| {
                    std::future::ready(respond(&lock(&observer), &request))
                });
                hyper::server::conn::http1::Builder::new()
                    .keep_alive(false)
                    .half_close(true)
                    .max_buf_size(16 * 1024)
                    .serve_connection(TokioIo::new(stream), service)
            },
        ));
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            heartbeat.beat();
            lock(&observer).sample();
        }
    };
    threads::spawn("monitor", &[], move || tcp::runtime()?.block_on(run)).map(drop)
}

fn respond<Body>(observer: &Observer, request: &Request<Body>) -> Result<Response<Full<Bytes>>> {
    let ok = |kind, body: Vec<u8>| (StatusCode::OK, kind, body);
    let (status, kind, body) = match request.uri().path() {
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => (
            StatusCode::METHOD_NOT_ALLOWED,
            TEXT,
            "only GET is served\n".into(),
        ),
        "/" => ok(
            "text/html; charset=utf-8",
            include_str!("dashboard/index.html").into(),
        ),
        "/dashboard.css" => ok(
            "text/css; charset=utf-8",
            include_str!("dashboard/dashboard.css").into(),
        ),
        "/dashboard.js" => ok(SCRIPT, include_str!("dashboard/dashboard.js").into()),
        "/charts.js" => ok(SCRIPT, include_str!("dashboard/charts.js").into()),
        "/format.js" => ok(SCRIPT, include_str!("dashboard/format.js").into()),
        "/status.json" => ok(JSON, serde_json::to_vec(&observer.status())?),
        "/history.json" => ok(
            JSON,
            serde_json::to_vec(
                &observer.series[usize::from(request.uri().query() == Some("day"))],
            )?,
        ),
        "/latency.hlog" => ok(TEXT, observer.latency_log()?),
        "/metrics" => ok(
            "text/plain; version=0.0.4; charset=utf-8",
            metrics::render(&observer.status(), &observer.totals())?.into(),
        ),
        "/healthz" => match observer.trouble() {
            None => ok(TEXT, "ok\n".into()),
            Some(trouble) => (
                StatusCode::SERVICE_UNAVAILABLE,
                TEXT,
                format!("{trouble}\n").into(),
            ),
        },
        _ => (
            StatusCode::NOT_FOUND,
            TEXT,
            "try /, /metrics, /status.json or /healthz\n".into(),
        ),
    };
    let response = Response::builder()
        .status(status)
        .header(CONTENT_TYPE, kind)
        .header(ALLOW, "GET, HEAD")
        .header(CACHE_CONTROL, "no-store")
        .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(CONTENT_SECURITY_POLICY, "default-src 'self'; img-src data:");
    Ok(response.body(body.into())?)
}
