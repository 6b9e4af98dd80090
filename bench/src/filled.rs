//! The probe app, with routes that fill its store quickly and time what a full store must not slow.

use std::time::{Duration, Instant};

use axum::{
    Router,
    extract::Path,
    http::{HeaderMap, Request},
    routing::post,
};
use futures_util::{StreamExt, TryStreamExt, stream};
use handstamp::{BoxError, Config, Error, Manager, SessionLayer, SessionMut, testing::open_store};

const AGENT: &str = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36";
const SESSIONS_PER_USER: usize = 5;

/// Logs in with 200 bytes of data, and returns the cookie.
async fn log_in(manager: &Manager, user: String) -> Result<String, Error> {
    let (mut request, ()) = Request::new(()).into_parts();
    request
        .headers
        .insert("user-agent", AGENT.parse().expect("ASCII"));
    let visit = manager.visit(&request, Some([192, 0, 2, 1].into()));
    let mut headers = HeaderMap::new();
    let mut session = visit.session_mut().await?;
    session.login(user)?;
    session.insert("pad", "x".repeat(200))?;
    session.commit().await?;
    visit.finish(&mut headers);
    Ok(String::from_utf8_lossy(headers["set-cookie"].as_bytes())
        .split(';')
        .take(1)
        .collect())
}

/// Adds sessions, and returns the cookies of every `keep`th.
async fn fill(manager: Manager, (from, to, keep): (usize, usize, usize)) -> Result<String, Error> {
    let manager = &manager;
    let one = |n| async move {
        log_in(manager, format!("user{}", n / SESSIONS_PER_USER))
            .await
            .map(|cookie| (n, cookie))
    };
    let add = async |all: String, (n, cookie): (usize, String)| {
        Ok(if n % keep == 0 {
            all + &cookie + "\n"
        } else {
            all
        })
    };
    stream::iter(from..to)
        .map(one)
        .buffer_unordered(256)
        .try_fold(String::new(), add)
        .await
}

/// The mean microseconds to list one of the first `sessions` sessions' users.
async fn time_listing(manager: Manager, sessions: usize) -> Result<String, Error> {
    let rounds = 5000;
    let started = Instant::now();
    for round in 0..rounds {
        let user = format!("user{}", round * 7919 % (sessions / SESSIONS_PER_USER));
        assert_eq!(manager.sessions_of(&user).await?.len(), SESSIONS_PER_USER);
    }
    Ok((started.elapsed().as_secs_f64() * 1e6 / rounds as f64).to_string())
}

pub(crate) async fn app(url: &str) -> Result<Router, BoxError> {
    let store = open_store(url).await?;
    let open = |config: Config| {
        Manager::builder()
            .store(store.clone())
            .config(config.store_timeout(Duration::from_secs(30)))
            .open()
    };
    // Filling a large store takes so long that its first sessions would expire, or be due for new IDs.
    let long = Duration::from_secs(4 * 3600);
    let manager = open(Config::new().idle_timeout(long).renew_every(long)).await?;
    let fleeting = open(
        Config::new()
            .idle_timeout(Duration::from_millis(1))
            .gc_every(Duration::ZERO),
    )
    .await?;
    let filler = manager.clone();
    let lister = manager.clone();
    let collector = manager.clone();
    let tools = Router::new()
        .route(
            "/fill/{from}/{to}/{keep}",
            post(move |Path(range)| fill(filler, range)),
        )
        .route(
            "/fill-expired/{from}/{to}/{keep}",
            post(move |Path(range)| fill(fleeting, range)),
        )
        .route(
            "/list/{sessions}",
            post(move |Path(sessions)| time_listing(lister, sessions)),
        )
        .route(
            "/gc",
            post(async move || {
                collector
                    .collect_garbage(drop)
                    .await
                    .map(|count| count.to_string())
            }),
        );
    let grow = async |Path(mebibytes): Path<usize>, mut session: SessionMut| {
        (0..mebibytes * 1024).try_for_each(|n| session.insert(&n.to_string(), "x".repeat(1000)))
    };
    let status = async || std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    Ok(probe::routes(None)
        .route("/grow/{mebibytes}", post(grow))
        .route("/status", post(status))
        .layer(SessionLayer::new(manager))
        .merge(tools))
}
