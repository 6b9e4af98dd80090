//! The connections to the app.

use std::{path::PathBuf, sync::Arc, time::Duration};

use handstamp::BoxError;
use http::{Request, Response, Uri};
use hyper::{body::Incoming, client::conn::http1};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::pki_types::{CertificateDer, ServerName, pem::PemObject};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
    time::Instant,
};
use tokio_rustls::TlsConnector;

use super::{
    Options,
    headers::{MAX_BUFFER, MAX_HEAD, MAX_HEADERS},
    upload::Upload,
};

const KEPT_FOR: Duration = Duration::from_secs(30);
/// Apps close idle connections after two seconds or more. A request that cannot be repeated must not meet that moment.
const FRESH_FOR: Duration = Duration::from_secs(1);
const MAX_KEPT: usize = 512;

pub(super) type Link = http1::SendRequest<Upload>;

#[derive(Clone)]
pub(super) enum Address {
    Tcp {
        host: String,
        port: u16,
        is_tls: bool,
    },
    Unix(PathBuf),
}

impl Address {
    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        const WANTED: &str = "write http://HOST:PORT, https://HOST:PORT or unix:PATH";
        if let Some(path) = text.strip_prefix("unix:").filter(|path| !path.is_empty()) {
            return Ok(Self::Unix(path.strip_prefix("//").unwrap_or(path).into()));
        }
        let url: Uri = text.parse().or(Err(WANTED))?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) =
            (url.scheme_str(), url.authority())
        else {
            return Err(WANTED);
        };
        if url.path() != "/" || url.query().is_some() || text.contains(['@', '#']) {
            return Err("it can have no path and no user, since requests reach the app unchanged");
        }
        let (host, is_tls) = (authority.host(), scheme == "https");
        let usual = (authority.as_str() == host).then_some(if is_tls { 443 } else { 80 });
        let port = authority
            .port_u16()
            .or(usual)
            .filter(|&port| port > 0 && !host.is_empty())
            .ok_or(WANTED)?;
        Ok(Self::Tcp {
            host: host.trim_matches(['[', ']']).into(),
            port,
            is_tls,
        })
    }
}

pub(super) struct Upstream {
    address: Address,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    /// The latest is last.
    kept: Mutex<Vec<(Link, Instant)>>,
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds wherever cc does"
)]
fn tls(
    host: &str,
    authorities: Option<&PathBuf>,
) -> Result<(TlsConnector, ServerName<'static>), BoxError> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(match authorities {
        Some(file) => CertificateDer::pem_file_iter(file)?.collect::<Result<_, _>>()?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    if roots.is_empty() {
        return Err("there is no certificate to trust".into());
    }
    let builder = rustls::ClientConfig::builder_with_provider(
        rustls::crypto::ring::default_provider().into(),
    );
    let config = builder
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok((Arc::new(config).into(), host.to_owned().try_into()?))
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<Link, BoxError> {
    let (link, connection) = http1::Builder::new()
        .preserve_header_case(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .max_header_size(MAX_HEAD)
        .max_headers(MAX_HEADERS)
        .max_buf_size(MAX_BUFFER)
        .handshake(TokioIo::new(stream))
        .await?;
    // Its failure reaches the request that it concerns.
    tokio::spawn(connection.with_upgrades());
    Ok(link)
}

impl Upstream {
    pub(super) fn new(options: &Options) -> Result<Self, String> {
        let tls = match (&options.upstream, &options.upstream_ca) {
            (
                Address::Tcp {
                    host, is_tls: true, ..
                },
                file,
            ) => {
                Some(tls(host, file.as_ref()).map_err(|error| {
                    format!("cannot use --upstream with --upstream-ca: {error}")
                })?)
            }
            (_, Some(_)) => {
                return Err("--upstream-ca needs an --upstream that starts with https://".into());
            }
            _ => None,
        };
        if let Address::Tcp { host, port, .. } = &options.upstream
            && *port == options.listen.port()
            && (*host == options.listen.ip().to_string()
                || (options.listen.ip().is_unspecified()
                    && matches!(&host[..], "127.0.0.1" | "localhost")))
        {
            return Err(
                "--upstream is the address of --listen, so each request would go round for ever"
                    .into(),
            );
        }
        Ok(Self {
            address: options.upstream.clone(),
            tls,
            kept: Mutex::default(),
        })
    }

    async fn connect(&self) -> Result<Link, BoxError> {
        let stream = match &self.address {
            Address::Unix(path) => return handshake(UnixStream::connect(path).await?).await,
            Address::Tcp { host, port, .. } => TcpStream::connect((&host[..], *port)).await?,
        };
        stream.set_nodelay(true)?;
        match &self.tls {
            Some((tls, name)) => handshake(tls.connect(name.clone(), stream).await?).await,
            None => handshake(stream).await,
        }
    }

    /// Sends a request. Its link can be [kept](Self::keep) once both bodies have ended.
    pub(super) async fn send(
        &self,
        mut request: Request<Upload>,
    ) -> Result<(Response<Incoming>, Link), BoxError> {
        let repeatable = match request.body() {
            Upload::Whole(body) if request.method().is_idempotent() => Some(body.clone()),
            _ => None,
        };
        let limit = if repeatable.is_some() {
            KEPT_FOR
        } else {
            FRESH_FOR
        };
        let kept = self
            .kept
            .lock()
            .pop_if(|(_, since)| since.elapsed() < limit);
        if let Some((mut link, _)) = kept
            && link.ready().await.is_ok()
        {
            let spare = repeatable.map(|body| {
                // A copy of the headers' spelling would cost more than it is worth.
                let mut spare = Request::new(Upload::Whole(body));
                (*spare.method_mut(), *spare.uri_mut()) =
                    (request.method().clone(), request.uri().clone());
                (*spare.version_mut(), *spare.headers_mut()) =
                    (request.version(), request.headers().clone());
                spare
            });
            request = match link.try_send_request(request).await {
                Ok(reply) => return Ok((reply, link)),
                Err(mut failed) => match failed
                    .take_message()
                    .or(spare.filter(|_| !failed.error().is_parse()))
                {
                    Some(request) => request,
                    None => return Err(failed.into_error().into()),
                },
            };
        }
        let mut link = Box::pin(self.connect()).await?;
        Ok((link.send_request(request).await?, link))
    }

    pub(super) fn keep(&self, link: Link) {
        let mut kept = self.kept.lock();
        if kept.len() < MAX_KEPT && !link.is_closed() {
            kept.push((link, Instant::now()));
        }
    }

    pub(super) fn close_idle(&self) {
        self.kept
            .lock()
            .retain(|(link, since)| since.elapsed() < KEPT_FOR && !link.is_closed());
    }
}
