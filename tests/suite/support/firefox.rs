//! Drives real Firefox through Marionette, its own protocol: JSON over TCP, with a length before each message.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    path::Path,
    process::Command,
};

use serde_json::{Value, json};

use super::{Process, eventually, free_port, secs};

pub(crate) struct Firefox {
    connection: BufReader<TcpStream>,
    process: Process,
}

impl Firefox {
    /// Starts it with the profile in this folder. Every host name leads to loopback.
    pub(crate) fn start(profile: &Path) -> Self {
        let port = free_port();
        let preferences = json!({
            "marionette.port": port,
            // Those for automation would turn session restore off.
            "remote.prefs.recommended": false,
            "browser.sessionstore.interval": 200,
            "browser.sessionstore.interval.idle": 200,
            "browser.sessionstore.max_resumed_crashes": -1,
            "toolkit.startup.max_resumed_crashes": -1,
            "network.dns.forceResolve": "127.0.0.1",
            "network.proxy.type": 0,
            "network.trr.mode": 5,
            "dom.security.https_first": false,
            "browser.aboutwelcome.enabled": false,
            "browser.preonboarding.enabled": false,
            "browser.newtabpage.enabled": false,
            "browser.startup.homepage_override.mstone": "ignore",
            "datareporting.policy.dataSubmissionEnabled": false,
        });
        let lines = (preferences.as_object().unwrap().iter())
            .map(|(name, value)| format!("user_pref({name:?}, {value});\n"));
        fs::write(profile.join("user.js"), lines.collect::<String>()).unwrap();
        let mut command = Command::new("firefox-esr");
        command
            .args(["--headless", "--marionette", "--no-remote", "--profile"])
            .arg(profile)
            .env("HOME", profile);
        let process = Process::start(&mut command, port);
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(secs(120))).unwrap();
        let mut firefox = Self {
            connection: BufReader::new(stream),
            process,
        };
        firefox.read();
        firefox
            .call("NewSession", json!({ "acceptInsecureCerts": true }))
            .unwrap();
        firefox
    }

    fn read(&mut self) -> Value {
        let mut length = Vec::new();
        self.connection.read_until(b':', &mut length).unwrap();
        let mut message = vec![
            0;
            String::from_utf8(length)
                .unwrap()
                .trim_end_matches(':')
                .parse()
                .unwrap()
        ];
        self.connection.read_exact(&mut message).unwrap();
        serde_json::from_slice(&message).unwrap()
    }

    fn call(&mut self, command: &str, arguments: Value) -> Result<Value, Value> {
        let message = json!([0, 1, format!("WebDriver:{command}"), arguments]).to_string();
        write!(self.connection.get_mut(), "{}:{message}", message.len()).unwrap();
        let mut reply = self.read();
        if reply[2].is_null() {
            Ok(reply[3].take())
        } else {
            Err(reply[2].take())
        }
    }

    fn text(&mut self) -> String {
        let reply = self.call(
            "ExecuteScript",
            json!({ "script": "return document.body?.innerText", "args": [] }),
        );
        reply.unwrap_or_default()["value"]
            .as_str()
            .unwrap_or_default()
            .into()
    }

    pub(crate) fn go(&mut self, url: &str) -> String {
        self.call("Navigate", json!({ "url": url })).unwrap();
        self.text()
    }

    /// Clicks, and waits until a page shows `expected`.
    pub(crate) async fn click(&mut self, selector: &str, expected: &str) {
        let found = self
            .call(
                "FindElement",
                json!({ "using": "css selector", "value": selector }),
            )
            .unwrap();
        let id = found["value"]
            .as_object()
            .unwrap()
            .values()
            .next()
            .unwrap()
            .clone();
        self.call("ElementClick", json!({ "id": id })).unwrap();
        eventually(expected, async || self.text().contains(expected)).await;
    }

    pub(crate) fn cookie(&mut self, name: &str) -> String {
        let cookies = self.call("GetCookies", json!({})).unwrap();
        let cookie = cookies
            .as_array()
            .unwrap()
            .iter()
            .find(|cookie| cookie["name"] == name);
        cookie
            .map_or("", |cookie| cookie["value"].as_str().unwrap())
            .into()
    }

    pub(crate) fn kill(mut self) {
        self.process.kill();
    }
}
