//! What the probe does not show of actix-web: a user who is loaded, and pages that are streamed or compressed.

use std::{io::Read, sync::Mutex};

use actix_web::{App, HttpRequest, HttpResponse, middleware::Compress, test, web};
use handstamp::{
    Error, SessionMut, User,
    actix::{LoadUser, RequireLogin, SessionMiddleware},
};

/// Ann's password hash, while she has an account.
type Accounts = web::Data<Mutex<Option<&'static str>>>;

#[derive(Clone)]
struct Account(&'static str);

impl LoadUser for Account {
    async fn load(_: &str, request: &HttpRequest) -> actix_web::Result<Option<Self>> {
        Ok(request
            .app_data::<Accounts>()
            .unwrap()
            .lock()
            .unwrap()
            .map(Self))
    }

    fn auth_hash(&self) -> Option<&[u8]> {
        Some(self.0.as_bytes())
    }
}

async fn log_in(mut session: SessionMut) -> Result<&'static str, Error> {
    session.login_with_hash("ann", "first").and(Ok(""))
}

async fn page() -> HttpResponse {
    let chunks =
        ["<form met", "hod=post>", "</form>"].map(|chunk| Ok::<_, Error>(web::Bytes::from(chunk)));
    let slowly = async |chunk| (tokio::task::yield_now().await, chunk).1;
    let body = futures_util::StreamExt::then(futures_util::stream::iter(chunks), slowly);
    HttpResponse::Ok().content_type("text/html").streaming(body)
}

#[tokio::test]
async fn users_are_loaded_and_streamed_pages_get_their_token() {
    let accounts = Accounts::new(Mutex::new(Some("first")));
    let guarded = web::resource("/me").wrap(RequireLogin::new().load_user::<Account>());
    let app = App::new()
        .app_data(accounts.clone())
        .wrap(SessionMiddleware::open("memory:").await.unwrap())
        .wrap(Compress::default())
        .route("/login", web::post().to(log_in))
        .route("/page", web::get().to(page))
        .service(guarded.to(async |User(account): User<Account>| account.0));
    let app = test::init_service(app).await;
    let login =
        test::call_service(&app, test::TestRequest::post().uri("/login").to_request()).await;
    let line = login.headers().get("set-cookie").unwrap().to_str().unwrap();
    let get = async |path, coding| {
        let request = test::TestRequest::with_uri(path)
            .insert_header(("host", "app.example"))
            .insert_header(("cookie", line.split(';').next().unwrap()))
            .insert_header(("accept-encoding", coding));
        test::call_service(&app, request.to_request()).await
    };

    let (packed, mut text) = (
        test::read_body(get("/page", "gzip").await).await,
        String::new(),
    );
    flate2::read::GzDecoder::new(&packed[..])
        .read_to_string(&mut text)
        .unwrap();
    assert!(
        text.contains("name=\"SESSCSRF\"") && text.ends_with("</form>"),
        "{text}"
    );

    assert_eq!(test::read_body(get("/me", "identity").await).await, "first");
    // A deleted account is only kept out. Another hash ends the login.
    for (hash, status) in [
        (None, 401),
        (Some("first"), 200),
        (Some("second"), 401),
        (Some("first"), 401),
    ] {
        *accounts.lock().unwrap() = hash;
        assert_eq!(get("/me", "identity").await.status(), status, "{hash:?}");
    }
}
