//! Session IDs in URLs and in a header.

use handstamp::{Config, UrlIds};

use crate::support::pages::app;

#[tokio::test]
async fn an_id_travels_in_urls_or_a_header_only_by_choice() {
    let (_story, mut plain) = app(Config::new()).await;
    let id = plain.logged_in("ann").await.id().to_owned();
    assert_eq!(plain.ok(&format!("GET /me?sid={id}")).await, "-");

    let config = Config::new()
        .dangerous_id_in_urls(UrlIds::new())
        .id_header("x-session")
        .rewrite_variable("lang", "d&e");
    let (_story, mut visitor) = app(config.clone()).await;
    let ann = visitor.logged_in("ann").await;
    let mut bob = visitor.logged_in("bob").await;
    let query = format!("sid={}", ann.id());
    let page = visitor.go(&format!("GET /form?{query}")).await;
    assert_eq!(
        (page.after("href=\""), page.header("referrer-policy")),
        (&format!("/me?{query}&amp;lang=d%26e")[..], "same-origin")
    );
    assert_eq!(visitor.submit("POST /incr?k=n", &query).await.text, "1");
    assert_eq!(ann.send("GET /get?k=n").await.text, "1");
    assert_eq!(
        bob.ok(&format!("GET /me?{query}")).await,
        "bob",
        "a cookie outranks it"
    );
    assert_eq!(
        visitor
            .old()
            .with("referer", "https://evil.example/")
            .ok(&format!("GET /me?{query}"))
            .await,
        "-"
    );

    let login = visitor
        .old()
        .with("x-session", "none")
        .send("POST /login?user=cy")
        .await;
    assert!(login.cookies().is_empty());
    assert_eq!(
        visitor
            .with("x-session", login.header("x-session"))
            .me()
            .await,
        "cy"
    );

    let (_story, mut visitor) = app(config.dangerous_disable_cookies()).await;
    assert!(
        visitor
            .go("POST /login?user=ann")
            .await
            .cookies()
            .is_empty()
    );
}
