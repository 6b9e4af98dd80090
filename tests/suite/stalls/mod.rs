//! No handler, busy session, crowd or full disk stalls a store.

mod costs;
mod endings;
mod handlers;
mod php;
mod volume;

use futures_util::{StreamExt, stream};
use handstamp::{Manager, SessionLayer};

use crate::support::Browser;

async fn app_on(url: &str) -> (Manager, Browser) {
    let config = handstamp::Config::new().store_timeout(crate::support::secs(30));
    let manager = Manager::builder()
        .url(url)
        .config(config)
        .open()
        .await
        .unwrap();
    let app = probe::routes(None).layer(SessionLayer::new(manager.clone()));
    (manager, Browser::of(app))
}

/// Makes this many logins, each with the query that `user` gives for its number.
async fn log_in_many(visitor: &Browser, count: usize, user: impl Fn(usize) -> String) {
    let log_in = |number| visitor.send(&format!("POST /login?user={}", user(number)));
    let mut replies = stream::iter(0..count).map(log_in).buffer_unordered(64);
    while let Some(reply) = replies.next().await {
        assert_eq!(reply.status, 200, "{reply:?}");
    }
}
