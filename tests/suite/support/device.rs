//! A browser's side of device binding, with a key in software.

use std::process::Command;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::{
    rand::SystemRandom,
    signature::{
        self, ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair, RsaKeyPair,
        RsaPublicKeyComponents,
    },
};
use serde_json::{Value, json};

use super::{Browser, Reply};

pub(crate) fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// The quoted value of a parameter in a header.
pub(crate) fn quoted<'a>(header: &'a str, start: &str) -> &'a str {
    let (_, rest) = header.split_once(&format!("{start}\"")).expect(header);
    rest.split('"').next().unwrap()
}

enum Key {
    Curve(EcdsaKeyPair),
    Rsa(RsaKeyPair),
}

pub(crate) struct Device {
    key: Key,
    /// The JSON body of the reply to the last successful registration.
    pub(crate) instructions: Value,
}

impl Device {
    pub(crate) fn new() -> Self {
        let (kind, random) = (&ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
        let bytes = EcdsaKeyPair::generate_pkcs8(kind, &random).unwrap();
        Self {
            key: Key::Curve(EcdsaKeyPair::from_pkcs8(kind, bytes.as_ref(), &random).unwrap()),
            instructions: Value::Null,
        }
    }

    pub(crate) fn with_rsa() -> Self {
        let make = "openssl genrsa 2048 | openssl pkcs8 -topk8 -nocrypt -outform DER";
        let bytes = Command::new("sh")
            .args(["-c", make])
            .output()
            .unwrap()
            .stdout;
        Self {
            key: Key::Rsa(RsaKeyPair::from_pkcs8(&bytes).unwrap()),
            instructions: Value::Null,
        }
    }

    pub(crate) fn header(&self) -> Value {
        let (alg, jwk) = match &self.key {
            Key::Curve(key) => {
                let (x, y) = key.public_key().as_ref()[1..].split_at(32);
                (
                    "ES256",
                    json!({ "kty": "EC", "crv": "P-256", "x": encode(x), "y": encode(y) }),
                )
            }
            Key::Rsa(key) => {
                let RsaPublicKeyComponents::<Vec<u8>> { n, e } = key.public().into();
                (
                    "RS256",
                    json!({ "kty": "RSA", "n": encode(n), "e": encode(e) }),
                )
            }
        };
        json!({ "alg": alg, "typ": "dbsc+jwt", "jwk": jwk })
    }

    pub(crate) fn sign_with(&self, header: &Value, claims: &Value) -> String {
        let signed = [header, claims]
            .map(|part| encode(part.to_string()))
            .join(".");
        let random = SystemRandom::new();
        let signature = match &self.key {
            Key::Curve(key) => key
                .sign(&random, signed.as_bytes())
                .unwrap()
                .as_ref()
                .to_vec(),
            Key::Rsa(key) => {
                let mut bytes = vec![0; 256];
                key.sign(
                    &signature::RSA_PKCS1_SHA256,
                    &random,
                    signed.as_bytes(),
                    &mut bytes,
                )
                .unwrap();
                bytes
            }
        };
        format!("{signed}.{}", encode(signature))
    }

    pub(crate) fn sign(&self, challenge: &str) -> String {
        self.sign_with(&self.header(), &json!({ "jti": challenge }))
    }

    /// Sends a token as a browser may: without cookies.
    async fn post(browser: &Browser, url: &str, token: &str) -> Reply {
        let sender = browser.stranger().with("secure-session-response", token);
        let sender = sender.with("sec-secure-session-id", "asked");
        sender
            .send(&format!("POST {}", url.trim_start_matches("/.")))
            .await
    }

    /// Answers the offer on a login's reply. The jar does not get this reply yet.
    pub(crate) async fn register(&mut self, browser: &Browser, login: &Reply) -> Reply {
        let offer = login.header("secure-session-registration");
        let token = self.sign(quoted(offer, "challenge="));
        let reply = Self::post(browser, quoted(offer, "path="), &token).await;
        if reply.status == 200 {
            self.instructions = serde_json::from_str(&reply.text).unwrap();
        }
        reply
    }

    /// Sends `token` to the refresh URL. An empty token asks for a challenge.
    pub(crate) async fn answer(&self, browser: &Browser, token: &str) -> Reply {
        Self::post(
            browser,
            self.instructions["refresh_url"].as_str().unwrap(),
            token,
        )
        .await
    }

    pub(crate) async fn challenge(&self, browser: &Browser) -> String {
        let reply = self.answer(browser, "").await;
        assert_eq!(reply.status, 403, "{reply:?}");
        quoted(reply.header("secure-session-challenge"), "").into()
    }

    pub(crate) async fn refresh(&self, browser: &mut Browser) {
        let token = self.sign(&self.challenge(browser).await);
        let reply = self.answer(browser, &format!("\"{token}\"")).await;
        assert_eq!((reply.status, reply.cookies().len()), (200, 1), "{reply:?}");
        browser.receive(&reply);
    }

    /// Logs in with a query such as `ann&remember=1`, registers, and comes back with the proof.
    pub(crate) async fn log_in(&mut self, browser: &Browser, user: &str) -> Browser {
        let mut browser = browser.clone();
        let login = browser.go(&format!("POST /login?user={user}")).await;
        let reply = self.register(&browser, &login).await;
        assert_eq!(reply.status, 200, "{reply:?}");
        browser.receive(&reply);
        browser.me().await;
        browser
    }
}

impl Browser {
    /// A copy that leaves its proof out.
    pub(crate) fn without_proof(&self) -> Self {
        let mut copy = self.clone();
        copy.jar.retain(|name, _| !name.ends_with("-proof"));
        copy
    }
}
