//! Checks that a store's URL works, or is refused.

use handstamp::Manager;

use super::{
    Backend, Browser, Place, Story,
    servers::{Front, probe},
};

/// The error for a URL that must not open. It must not show the password `hunter2`.
pub(crate) async fn refusal(url: &str) -> String {
    let error = Manager::builder().url(url).open().await.expect_err(url);
    assert!(
        !format!("{error} {error:?}").contains("hunter2"),
        "{error:?}"
    );
    error.to_string()
}

/// A story on this store, in which a login and a write have succeeded.
pub(crate) async fn works(url: String) -> Story {
    let story = Story::built(
        Place {
            url,
            ..Place::new(Backend::Memory)
        },
        Manager::builder(),
    )
    .await;
    assert_eq!(
        story
            .browser()
            .logged_in("ann")
            .await
            .ok("POST /incr?k=n")
            .await,
        "1"
    );
    story
}

pub(crate) async fn works_under_php(url: &str) {
    let php = probe(Front::Php, url, "");
    assert_eq!(
        Browser::at(php.port).logged_in("ann").await.me().await,
        "ann"
    );
}
