//! A request sees its own changes, and nobody else does before they are saved.

use axum::{
    Router,
    extract::Request,
    middleware::{Next, from_fn},
    routing::{get, post},
};
use futures_util::future::try_join_all;
use handstamp::{Error, Session, SessionMut};

use crate::support::{Backend, Backend::Memory, Story, shown};

on_every_store!(resolvers_take_turns);

#[tokio::test]
async fn a_handler_sees_what_middleware_has_changed() {
    let change = async |session: Session, request: Request, next: Next| {
        let mut locked = session.lock().await.unwrap();
        locked.login("ann").unwrap();
        locked.insert("n", 1).unwrap();
        match request.uri().query() {
            Some("discard") => locked.discard().await,
            _ => drop(locked),
        }
        assert_eq!(shown(&session), "None None", "it is a snapshot");
        next.run(request).await
    };
    let routes = Router::new()
        .route("/read", get(async |session: Session| shown(&session)))
        .route(
            "/both",
            get(async |_: SessionMut, session: Session| shown(&session)),
        )
        .route_layer(from_fn(change));
    let story = Story::on(Memory).await;
    let visitor = story.browser_with(routes);
    for (line, seen, stored) in [
        ("GET /read", "Some(\"ann\") Some(1)", "ann"),
        ("GET /both", "Some(\"ann\") Some(1)", "ann"),
        ("GET /read?discard", "None None", "-"),
    ] {
        let mut browser = visitor.clone();
        assert_eq!(
            (&browser.ok(line).await[..], &browser.me().await[..]),
            (seen, stored)
        );
    }
}

#[tokio::test]
async fn refreshing_shows_unsaved_changes_only_to_their_own_request() {
    let story = Story::on(Memory).await;
    let other_tab = story.browser().logged_in("ann").await;
    let peer = other_tab.clone();
    let change = async move |mut session: Session| {
        session.lock().await?.insert("n", "1")?;
        session.refresh().await?;
        assert_eq!(session.get::<String>("n")?.as_deref(), Some("1"));
        assert_eq!(peer.send("GET /get?k=n").await.text, "-");
        session.lock().await?.discard().await;
        session.refresh().await?;
        session.get::<String>("n").map(|value| format!("{value:?}"))
    };
    let mut user = story.browser_with(Router::new().route("/change", post(change)));
    user.jar = other_tab.jar;
    assert_eq!(user.ok("POST /change").await, "None");
}

async fn resolvers_take_turns(backend: Backend) {
    let resolve = async |session: Session| {
        let add = async |_| {
            let mut locked = session.lock().await?;
            let count = locked.get::<u32>("n")?.unwrap_or(0);
            tokio::task::yield_now().await;
            locked.insert("n", count + 1)?;
            if count % 7 == 3 {
                locked.commit().await.map(drop)
            } else {
                Ok(())
            }
        };
        try_join_all((0..20).map(add)).await.map(drop)
    };
    let routes = Router::new().route(
        "/n",
        post(resolve).get(async |session: Session| shown(&session)),
    );
    let story = Story::on(backend).await;
    let mut user = story.browser_with(routes);
    user.ok("POST /n").await;
    user.ok("POST /n").await;
    assert_eq!(user.ok("GET /n").await, "None Some(40)");
}

#[tokio::test]
async fn flashes_are_taken_once_beside_a_lock() {
    let beside = async |session: Session, mut locked: SessionMut| {
        let first = session.take_flashes().await?.len();
        let again = session.take_flashes().await?.len() + locked.take_flashes().len();
        Ok::<_, Error>(format!("{first} {again}"))
    };
    let idle = async |session: Session, _: SessionMut| {
        session
            .take_flashes()
            .await
            .map(|all| all.len().to_string())
    };
    let routes = Router::new()
        .route(
            "/flash",
            post(async |mut session: SessionMut| session.flash("info", "hi")),
        )
        .route("/beside", get(beside))
        .route("/idle", get(idle));
    let story = Story::on(Memory).await;
    let mut user = story.browser_with(routes);
    for (line, first, second) in [("GET /beside", "1 0", "0 0"), ("GET /idle", "1", "0")] {
        user.ok("POST /flash").await;
        assert_eq!([user.ok(line).await, user.ok(line).await], [first, second]);
    }
}

#[tokio::test]
async fn the_handle_after_a_login_is_the_new_sessions() {
    let log_in = async |mut session: SessionMut| {
        session
            .login("ann")
            .map(|()| session.handle().unwrap().to_string())
    };
    let story = Story::on(Memory).await;
    let mut user = story.browser_with(Router::new().route("/in", post(log_in)));
    user.ok("POST /set?k=a&v=1").await;
    let handle = user.ok("POST /in").await;
    assert_eq!(user.ok("GET /handle").await, handle);
    assert!(
        story
            .manager
            .end_session(handle.parse().unwrap())
            .await
            .unwrap()
    );
    assert_eq!(user.me().await, "-");
}

#[tokio::test]
async fn a_refresh_does_not_hide_a_lost_write() {
    let story = Story::on(Memory).await;
    let manager = story.manager.clone();
    let write = async move |mut session: Session| {
        session.lock().await?.insert("n", 1)?;
        manager.end_sessions_of("ann").await?;
        session.refresh().await
    };
    let routes = Router::new().route("/write", post(write));
    let user = story.browser_with(routes).logged_in("ann").await;
    assert_eq!(user.send("POST /write").await.status, 409);
}
