//! The monitor's HTTP server: dashboard, status, metrics and health check. It has a thread of its
//! own, which shares no lock with a worker.

use std::net::{IpAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, X_CONTENT_TYPE_OPTIONS,
};
use hyper::http::uri::Authority;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::observer::Observer;
use super::{MonitorContext, metrics};
use crate::config::ClientList;
use crate::host::tcp;
use crate::host::threads::{self, lock};

const MAX_CONNECTIONS: usize = 64;
/// How long a connection may last.
const DEADLINE: Duration = Duration::from_secs(10);
/// The limit on a connection's buffer, and so on the size of a request's headers.
const MAX_BUFFER_BYTES: usize = 16 * 1024;
const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
const PROXY_HEADERS: [&str; 4] = ["forwarded", "via", "x-forwarded-for", "x-real-ip"];

const TEXT: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const JSON: &str = "application/json";
const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Starts the monitor's thread, which serves `listener` and samples the server's state.
pub fn spawn(context: MonitorContext, listener: TcpListener) -> Result<()> {
    let heartbeat = context.watchdog.watch("monitor");
    let observer = Arc::new(Mutex::new(Observer::new(context)));
    let run = async move {
        let listener = listener.try_into()?;
        let shared = observer.clone();
        let serve = move |stream, _| serve_connection(stream, shared.clone());
        let limits = tcp::Limits {
            max_connections: MAX_CONNECTIONS,
            deadline: DEADLINE,
            spared: tcp::Spared::default(),
        };
        tokio::spawn(tcp::accept(listener, limits, serve));
        loop {
            tokio::time::sleep(SAMPLE_INTERVAL).await;
            heartbeat.beat();
            lock(&observer).sample();
        }
    };
    threads::spawn("monitor", &[], move || tcp::runtime()?.block_on(run))?;
    Ok(())
}

/// Answers one request, and closes the connection.
async fn serve_connection(stream: TcpStream, observer: Arc<Mutex<Observer>>) -> hyper::Result<()> {
    let is_from_this_host = match (stream.peer_addr(), stream.local_addr()) {
        (Ok(peer), Ok(own)) => peer.ip().is_loopback() || peer.ip() == own.ip(),
        _ => false,
    };
    let service = hyper::service::service_fn(move |request| {
        std::future::ready(
            route(&mut lock(&observer), &request, is_from_this_host).and_then(Page::into_response),
        )
    });
    hyper::server::conn::http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_BUFFER_BYTES)
        .serve_connection(TokioIo::new(stream), service)
        .await
}

fn route<Body>(
    observer: &mut Observer,
    request: &Request<Body>,
    is_from_this_host: bool,
) -> Result<Page> {
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        return Ok(Page::error(
            StatusCode::METHOD_NOT_ALLOWED,
            "only GET is served",
        ));
    }
    Ok(match request.uri().path() {
        "/" => Page::ok(HTML, include_str!("dashboard/index.html")),
        "/dashboard.css" => Page::ok(CSS, include_str!("dashboard/dashboard.css")),
        "/dashboard.js" => Page::ok(SCRIPT, include_str!("dashboard/dashboard.js")),
        "/charts.js" => Page::ok(SCRIPT, include_str!("dashboard/charts.js")),
        "/receiver.js" => Page::ok(SCRIPT, include_str!("dashboard/receiver.js")),
        "/format.js" => Page::ok(SCRIPT, include_str!("dashboard/format.js")),
        "/status.json" => Page::ok(JSON, serde_json::to_vec(&observer.status())?),
        "/clients.json" => clients(observer, is_from_this_host && is_direct(request))?,
        "/history.json" => {
            let series = match request.uri().query() {
                Some("day") => &observer.day_history,
                _ => &observer.recent_history,
            };
            Page::ok(JSON, serde_json::to_vec(series)?)
        }
        "/latency.hlog" => Page::ok(TEXT, observer.latency_log()?),
        "/metrics" => {
            let text = metrics::render(&observer.status(), &observer.totals())?;
            Page::ok(PROMETHEUS, text)
        }
        "/healthz" => match observer.trouble() {
            None => Page::ok(TEXT, "ok\n"),
            Some(trouble) => Page::error(StatusCode::SERVICE_UNAVAILABLE, trouble),
        },
        _ => Page::error(
            StatusCode::NOT_FOUND,
            "try /, /metrics, /status.json or /healthz",
        ),
    })
}

/// Addresses are personal data, so by default they go only to a local request.
fn clients(observer: &Observer, is_local: bool) -> Result<Page> {
    Ok(match observer.client_list_setting() {
        ClientList::Off => Page::error(
            StatusCode::NOT_FOUND,
            "the list is off; clients.list turns it on",
        ),
        ClientList::Local if !is_local => Page::error(
            StatusCode::FORBIDDEN,
            "the list is only for requests from this host, by address or as localhost; see clients.list",
        ),
        ClientList::Local | ClientList::Everyone => {
            Page::ok(JSON, serde_json::to_vec(&observer.clients())?)
        }
    })
}

/// Whether a request came neither through a proxy nor under a domain name. By DNS rebinding, any
/// web page can have a local browser ask for its own name at 127.0.0.1.
fn is_direct<Body>(request: &Request<Body>) -> bool {
    let headers = request.headers();
    let names_no_domain = headers.get(HOST).is_none_or(|host| {
        Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            let name = authority.host().trim_matches(['[', ']']);
            name == "localhost" || name.parse::<IpAddr>().is_ok()
        })
    });
    names_no_domain && !PROXY_HEADERS.iter().any(|name| headers.contains_key(*name))
}

/// The parts of a response that differ between routes.
struct Page {
    status: StatusCode,
    content_type: &'static str,
    body: Vec<u8>,
}

impl Page {
    fn ok(content_type: &'static str, body: impl Into<Vec<u8>>) -> Self {
        Self {
            status: StatusCode::OK,
            content_type,
            body: body.into(),
        }
    }

    fn error(status: StatusCode, message: impl std::fmt::Display) -> Self {
        Self {
            status,
            content_type: TEXT,
            body: format!("{message}\n").into(),
        }
    }

    fn into_response(self) -> Result<Response<Full<Bytes>>> {
        let response = Response::builder()
            .status(self.status)
            .header(CONTENT_TYPE, self.content_type)
            .header(ALLOW, "GET, HEAD")
            .header(CACHE_CONTROL, "no-store")
            .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
            .header(CONTENT_SECURITY_POLICY, "default-src 'self'; img-src data:");
        Ok(response.body(self.body.into())?)
    }
}
