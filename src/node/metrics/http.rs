//! As much of HTTP/1.1 as a scraper and a load balancer need: one `GET` or `HEAD` on a connection.
//!
//! Each connection has a deadline and a limit on its size. When there are too many, the oldest is
//! closed, so that silent ones cannot keep a health check out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::exposition::CONTENT_TYPE;
use super::pages::Pages;
use crate::net::{Socket, Stream};

const MAX_CONNECTIONS: usize = 32;
const MAX_HEAD_BYTES: u64 = 16 << 10;

/// How long a client may take to send its request.
const REQUEST_TIME: Duration = Duration::from_secs(5);

/// An accept that failed, as for want of descriptors, would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

#[derive(Debug, PartialEq)]
struct Request {
    page: Page,
    wants_body: bool,
}

#[derive(Debug, PartialEq)]
enum Page {
    Metrics,
    Health,
    Live,
    Missing,
    WrongMethod,
    Malformed,
    TooLarge,
}

/// Never returns.
pub(super) async fn serve(socket: Socket, pages: Arc<Pages>) {
    let mut connections = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((stream, _)) = socket.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        if connections.len() == MAX_CONNECTIONS
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
            // Its descriptor is closed only once the task has been dropped.
            let _ = oldest.await;
        }
        connections.push_back(tokio::spawn(converse(stream, pages.clone())));
    }
}

async fn converse(mut stream: Stream, pages: Arc<Pages>) {
    if let Ok(Some(request)) = timeout(REQUEST_TIME, read_request(&mut stream)).await {
        stream.part_with(respond(request, &pages).await.as_bytes()).await;
    }
}

/// Reads up to the end of the headers, none of which matters. `None` if the client leaves first.
async fn read_request(stream: impl AsyncRead + Unpin) -> Option<Request> {
    let mut head = BufReader::new(stream).take(MAX_HEAD_BYTES);
    let (mut request, mut line) = (None, Vec::new());
    loop {
        line.clear();
        head.read_until(b'\n', &mut line).await.ok()?;
        if !line.ends_with(b"\n") {
            return (head.limit() == 0)
                .then_some(Request { page: Page::TooLarge, wants_body: true });
        }
        let line = line.trim_ascii();
        let is_malformed = request.get_or_insert_with(|| parse(line)).page == Page::Malformed;
        if is_malformed || line.is_empty() {
            return request;
        }
    }
}

fn parse(request_line: &[u8]) -> Request {
    let words: Vec<_> = request_line.split(|&byte| byte == b' ').collect();
    let [method, target, b"HTTP/1.0" | b"HTTP/1.1"] = words[..] else {
        return Request { page: Page::Malformed, wants_body: true };
    };
    let path = target.split(|&byte| byte == b'?').next().unwrap_or_default();
    let page = match (method, path) {
        (b"GET" | b"HEAD", b"/metrics") => Page::Metrics,
        (b"GET" | b"HEAD", b"/health") => Page::Health,
        (b"GET" | b"HEAD", b"/live") => Page::Live,
        (b"GET" | b"HEAD", _) => Page::Missing,
        _ => Page::WrongMethod,
    };
    Request { page, wants_body: method != b"HEAD" }
}

async fn respond(request: Request, pages: &Pages) -> String {
    let plain = |status, text: &str| (status, PLAIN_TEXT, format!("{text}\n"));
    let (status, content_type, body) = match request.page {
        Page::Metrics => ("200 OK", CONTENT_TYPE, pages.metrics().await),
        Page::Health => match pages.health().await {
            Ok(()) => plain("200 OK", "ok"),
            Err(why) => plain("503 Service Unavailable", &why),
        },
        // It asks nothing of the server, since a restart fixes no lost quorum and no slow recovery.
        Page::Live => plain("200 OK", "ok"),
        Page::Missing => plain("404 Not Found", "the pages are /metrics, /health and /live"),
        Page::WrongMethod => plain("405 Method Not Allowed", "use GET or HEAD"),
        Page::Malformed => plain("400 Bad Request", "this port speaks plain HTTP/1.1"),
        Page::TooLarge => plain("431 Request Header Fields Too Large", "the limit is 16 KiB"),
    };
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nCache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n\
         Connection: close\r\n\r\n{}",
        body.len(),
        if request.wants_body { &body } else { "" }
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn page(bytes: &[u8]) -> Option<Page> {
        Some(read_request(bytes).await?.page)
    }

    #[tokio::test]
    async fn a_request_is_known_by_its_first_line_once_its_headers_have_ended() {
        for (text, expected) in [
            ("GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n", Some(Page::Metrics)),
            ("HEAD /health?verbose HTTP/1.0\n\n", Some(Page::Health)),
            ("GET /healthy HTTP/1.1\r\n\r\n", Some(Page::Missing)),
            ("POST /metrics HTTP/1.1\r\n\r\n{}", Some(Page::WrongMethod)),
            ("{\"type\":\"wal_info\"}\n", Some(Page::Malformed)),
            ("GET /metrics HTTP/1.1\r\nHost: a\r\n", None),
            ("", None),
        ] {
            assert_eq!(page(text.as_bytes()).await, expected, "{text:?}");
        }
    }

    #[tokio::test]
    async fn a_request_without_end_is_cut_off() {
        let line = b"GET /metrics HTTP/1.1\r\n".chain(tokio::io::repeat(b'a'));
        assert_eq!(read_request(line).await.unwrap().page, Page::TooLarge);
        let headers = format!("GET /metrics HTTP/1.1\r\n{}\r\n", "a: b\r\n".repeat(10_000));
        assert_eq!(page(headers.as_bytes()).await, Some(Page::TooLarge));
    }

    #[tokio::test]
    async fn no_bytes_cause_a_panic() {
        let mut rng = fastrand::Rng::with_seed(0);
        let mut malformed = 0;
        for _ in 0..5000 {
            let mut bytes = b"GET /health?a HTTP/1.1\r\nHost: a\r\n\r\n".to_vec();
            for _ in 0..rng.u8(1..4) {
                let index = rng.usize(..bytes.len());
                bytes[index] = [rng.u8(..), b' ', b'\n', b'?'][rng.usize(..4)];
            }
            malformed += u32::from(page(&bytes).await == Some(Page::Malformed));
        }
        assert!((1000..5000).contains(&malformed), "{malformed}");
    }
}
