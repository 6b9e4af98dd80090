//! The owner's browser as the holder of a device's key.

use std::cell::RefCell;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use handstamp::Manager;
use http::{Response, header::SET_COOKIE};
use ring::{
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
};

use crate::store::Time;

/// The default life of a device's proof.
pub(crate) const PROOF_LIFE: u64 = 600_000;
/// Chromium fetches a new proof when this much of the old one's life is left.
const EARLY: u64 = 120_000;

fn quoted<'a>(text: &'a str, start: &str) -> Option<&'a str> {
    text.split_once(&format!("{start}\""))?.1.split('"').next()
}

/// A registration or a refresh, which comes without cookies.
async fn ask_for_proof(manager: &Manager, url: &str, token: Option<String>) -> Response<String> {
    let mut request = http::Request::post(url);
    if let Some(token) = token {
        request = request.header("secure-session-response", token);
    }
    let (head, ()) = request.body(()).unwrap().into_parts();
    let visit = manager.visit(&head, None);
    visit.answer_binding(&head.headers).await.unwrap()
}

#[derive(Clone, Default)]
struct Binding {
    refresh_url: Option<String>,
    /// The proof's cookie, and when it came.
    proof: Option<(String, u64)>,
}

pub(crate) struct Device {
    key: EcdsaKeyPair,
    binding: RefCell<Binding>,
}

impl Device {
    pub(crate) fn new() -> Self {
        let (kind, random) = (&ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
        let bytes = EcdsaKeyPair::generate_pkcs8(kind, &random).unwrap();
        Self {
            key: EcdsaKeyPair::from_pkcs8(kind, bytes.as_ref(), &random).unwrap(),
            binding: RefCell::default(),
        }
    }

    fn sign(&self, challenge: &str) -> String {
        let encode = |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes);
        let (x, y) = self.key.public_key().as_ref()[1..].split_at(32);
        let (x, y) = (encode(x), encode(y));
        let header = format!(
            r#"{{"alg":"ES256","typ":"dbsc+jwt","jwk":{{"kty":"EC","crv":"P-256","x":"{x}","y":"{y}"}}}}"#
        );
        let signed = [header, format!(r#"{{"jti":"{challenge}"}}"#)]
            .map(|part| encode(part.as_bytes()))
            .join(".");
        let signature = self
            .key
            .sign(&SystemRandom::new(), signed.as_bytes())
            .unwrap();
        format!("{signed}.{}", encode(signature.as_ref()))
    }

    fn take(&self, reply: &Response<String>, now: u64) {
        let line = reply
            .headers()
            .get(SET_COOKIE)
            .map(|line| line.to_str().unwrap());
        self.binding.replace(Binding {
            refresh_url: quoted(reply.body(), "\"refresh_url\":").map(Into::into),
            proof: line.and_then(|line| Some((line.split(';').next()?.into(), now))),
        });
    }

    /// Takes up the offer on a login's reply.
    pub(crate) async fn register(&self, (manager, time): (&Manager, &Time), offer: &str) {
        let token = self.sign(quoted(offer, "challenge=").unwrap());
        let reply = ask_for_proof(manager, quoted(offer, "path=").unwrap(), Some(token)).await;
        if reply.status() == 200 {
            self.take(&reply, time.now());
        }
    }

    /// The proof's cookie as it is in the jar.
    pub(crate) fn proof(&self, now: u64) -> Option<String> {
        let proof = self.binding.borrow().proof.clone();
        proof
            .filter(|(_, came)| now < came + PROOF_LIFE)
            .map(|(cookie, _)| cookie)
    }

    /// Returns the proof's cookie for a request that is about to be sent, after a refresh if one is due.
    pub(crate) async fn fresh_proof(&self, (manager, time): (&Manager, &Time)) -> Option<String> {
        let url = self.binding.borrow().refresh_url.clone();
        if let Some(url) = url.filter(|_| self.proof(time.now() + EARLY).is_none()) {
            let mut reply = ask_for_proof(manager, &url, None).await;
            if let Some(challenge) = reply.headers().get("secure-session-challenge") {
                let token = self.sign(quoted(challenge.to_str().unwrap(), "").unwrap());
                reply = ask_for_proof(manager, &url, Some(token)).await;
            }
            // A registration may have replaced the binding meanwhile.
            if self.binding.borrow().refresh_url == Some(url) {
                self.take(&reply, time.now());
            }
        }
        self.proof(time.now())
    }
}
