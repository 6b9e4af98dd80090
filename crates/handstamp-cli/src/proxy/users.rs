//! Asking the app who a session's user is. No request waits for that.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use handstamp::{BoxError, door::sealed::Inquiry};
use http::{HeaderMap, HeaderValue, Request, StatusCode, header, uri::PathAndQuery};
use http_body_util::BodyExt;
use regex::Regex;
use tokio::sync::Semaphore;

use super::{Options, Proxy, upload::Upload};

const MAX_PAGE: usize = 1 << 20;
const AT_ONCE: usize = 8;
/// Further questions are dropped, and asked again at a renewal.
const MAX_WAITING: usize = 4096;

pub(super) struct Asker {
    path: PathAndQuery,
    pattern: Regex,
    turns: Semaphore,
    waiting: AtomicUsize,
}

pub(super) struct Question {
    pub(super) inquiry: Inquiry,
    pub(super) headers: HeaderMap,
}

impl Asker {
    pub(super) fn new(options: &Options) -> Option<Self> {
        let (path, pattern) = options.user_url.clone().zip(options.user_pattern.clone())?;
        Some(Self {
            path,
            pattern,
            turns: Semaphore::new(AT_ONCE),
            waiting: AtomicUsize::new(0),
        })
    }

    /// The name on the page. Its reply's cookies go nowhere.
    async fn fetch(&self, proxy: &Proxy, headers: HeaderMap) -> Result<Option<String>, BoxError> {
        let mut request =
            Request::get(self.path.clone()).body(Upload::Whole(Default::default()))?;
        *request.headers_mut() = headers;
        let (mut reply, link) = proxy.upstream.send(request).await?;
        let status = reply.status();
        if status.is_redirection()
            || matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
        {
            return Ok(None);
        } else if !status.is_success() {
            return Err(format!("its status is {status}").into());
        }
        let mut page = Vec::new();
        while page.len() < MAX_PAGE
            && let Some(frame) = reply.frame().await
        {
            page.extend(frame?.into_data().unwrap_or_default());
        }
        if page.len() < MAX_PAGE {
            proxy.upstream.keep(link);
        }
        let page = String::from_utf8_lossy(&page);
        Ok((self.pattern.captures(&page)).and_then(|groups| {
            Some(
                groups
                    .iter()
                    .skip(1)
                    .flatten()
                    .next()?
                    .as_str()
                    .trim()
                    .into(),
            )
        }))
    }
}

impl Question {
    /// What it repeats of its request. Some apps end a session that comes with another address or browser.
    pub(super) fn headers(request: &HeaderMap) -> HeaderMap {
        let is_kept = |name: &str| {
            matches!(
                name,
                "host" | "user-agent" | "accept-language" | "forwarded" | "x-real-ip"
            ) || name.starts_with("x-forwarded-")
        };
        let kept = request
            .iter()
            .filter(|(name, _)| is_kept(name.as_str()))
            .map(|(name, value)| (name.clone(), value.clone()));
        kept.chain([(header::ACCEPT, HeaderValue::from_static("*/*"))])
            .collect()
    }

    pub(super) fn ask(self, proxy: &'static Proxy) {
        let Self {
            inquiry,
            mut headers,
        } = self;
        let Some(asker) = proxy
            .users
            .as_ref()
            .filter(|asker| asker.waiting.load(Relaxed) < MAX_WAITING)
        else {
            return;
        };
        let cookies = HeaderValue::try_from(inquiry.cookies)
            .ok()
            .filter(|cookies| !cookies.is_empty());
        headers.extend(cookies.map(|cookies| (header::COOKIE, cookies)));
        asker.waiting.fetch_add(1, Relaxed);
        tokio::spawn(async move {
            let _turn = asker.turns.acquire().await;
            let found =
                tokio::time::timeout(proxy.upstream_timeout, asker.fetch(proxy, headers)).await;
            asker.waiting.fetch_sub(1, Relaxed);
            match found.unwrap_or_else(|_| Err("it has not come in time".into())) {
                Ok(None) if !inquiry.follows_logout => {}
                // A failure has been reported as an event.
                Ok(user) => {
                    _ = proxy
                        .sealing
                        .name_user(inquiry.session, user, inquiry.arrived)
                        .await
                }
                Err(error) => tracing::warn!(%error, "the page at --user-url has named no user"),
            }
        });
    }
}
