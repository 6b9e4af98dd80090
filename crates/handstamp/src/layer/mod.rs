//! The tower layer.

mod extract;

mod refusal;
mod require;
mod service;
mod user;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use axum::response::{IntoResponse, Response};

use http::HeaderMap;

pub use require::{RequireLogin, RequireLoginService};
pub use service::SessionService;
pub use user::LoadUser;

use crate::{CsrfReason, Error, Manager};

type CsrfReply = Arc<dyn Fn(CsrfReason, &HeaderMap) -> Response + Send + Sync>;

/// The tower layer that gives the routes behind it sessions and CSRF protection.
///
/// Put compression outside it (in a later `.layer` call), so that it sees pages before they are
/// compressed.
#[derive(Clone)]
pub struct SessionLayer(Arc<Setup>);

struct Setup {
    manager: Manager,
    refusal: CsrfReply,

    warned_of_missing_peer: AtomicBool,
}

impl SessionLayer {
    /// Opens the store at this URL, such as `sqlite:sessions/app.db`, and creates a layer with the default settings.
    pub async fn open(url: &str) -> Result<Self, Error> {
        Manager::builder().url(url).open().await.map(Self::new)
    }

    /// Creates a layer for a manager from [`Manager::builder`].
    pub fn new(manager: Manager) -> Self {
        Self::with(manager, Arc::new(refusal::csrf))
    }

    fn with(manager: Manager, refusal: CsrfReply) -> Self {
        Self(Arc::new(Setup {
            manager,
            refusal,

            warned_of_missing_peer: false.into(),
        }))
    }

    /// Replaces the 403 for a request that fails the CSRF check. `reply` is given the request's headers.
    #[must_use]
    pub fn on_csrf_failure<R: IntoResponse>(
        self,
        reply: impl Fn(CsrfReason, &HeaderMap) -> R + Send + Sync + 'static,
    ) -> Self {
        Self::with(
            self.manager().clone(),
            Arc::new(move |reason, headers| reply(reason, headers).into_response()),
        )
    }

    /// The manager, with which you can list and end any user's sessions.
    pub fn manager(&self) -> &Manager {
        &self.0.manager
    }

    fn warn_of_missing_peer(&self, path: &str) {
        if self.manager().settings.site.has_proxies()
            && !self.0.warned_of_missing_peer.swap(true, Relaxed)
        {
            tracing::warn!(
                path,
                "Config::trusted_proxy has no effect, since the connection's address is not known; \
                 serve with into_make_service_with_connect_info::<SocketAddr>(), so that requests have ConnectInfo"
            );
        }
    }
}

impl<S> tower_layer::Layer<S> for SessionLayer {
    type Service = SessionService<S>;

    fn layer(&self, inner: S) -> SessionService<S> {
        SessionService {
            layer: self.clone(),
            inner,
        }
    }
}

impl fmt::Debug for SessionLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SessionLayer").field(self.manager()).finish()
    }
}
