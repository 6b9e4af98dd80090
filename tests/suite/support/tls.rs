//! Certificates for servers on loopback.

use std::{fs, os::unix::fs::PermissionsExt, path::Path, process::Command};

use super::run;

/// Makes `ca.pem`, and `server.pem` and `server.key` for the name `localhost`.
pub(crate) fn certificates(folder: &Path) {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    for rest in [
        "-keyout ca.key -out ca.pem -subj /CN=test-ca",
        "-keyout server.key -out server.pem -subj /CN=localhost -CA ca.pem -CAkey ca.key \
         -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE",
    ] {
        run(Command::new("openssl")
            .args(request.split(' '))
            .args(rest.split_whitespace())
            .current_dir(folder));
    }
    fs::set_permissions(folder.join("server.key"), fs::Permissions::from_mode(0o600)).unwrap();
}

/// The flags with which Chromium trusts that certificate, and binds logins with this feature's name.
pub(crate) fn trusting_flags(folder: &Path, feature: &str) -> [String; 2] {
    let hash = "openssl x509 -in server.pem -pubkey -noout | openssl pkey -pubin -outform DER | openssl sha256 -binary | base64";
    let hash = run(Command::new("sh").args(["-c", hash]).current_dir(folder));
    [
        format!(
            "--enable-features={feature},EnableBoundSessionCredentialsSoftwareKeysForManualTesting"
        ),
        format!("--ignore-certificate-errors-spki-list={}", hash.trim()),
    ]
}

/// An nginx that speaks HTTPS in front of a server.
pub(crate) struct Https {
    pub(crate) proxy: super::Process,
    _folder: tempfile::TempDir,
}

impl Https {
    pub(crate) fn before(upstream: u16) -> Self {
        let folder = tempfile::tempdir().unwrap();
        certificates(folder.path());
        Self {
            proxy: Self::start(folder.path(), upstream, ""),
            _folder: folder,
        }
    }

    /// The same in a folder that has the certificates, with more lines for its `server`.
    pub(crate) fn start(folder: &Path, upstream: u16, more: &str) -> super::Process {
        let port = super::free_port();
        let temporary = ["client_body", "fastcgi", "proxy", "scgi", "uwsgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"));
        let settings = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
            http {{ {} log_format short '$request_method $request_uri $status'; access_log /dev/stderr short;
                server {{ listen 127.0.0.1:{port} ssl; ssl_certificate server.pem; ssl_certificate_key server.key;
                    proxy_buffer_size 32k; proxy_buffers 8 32k; {more}
                    location / {{ proxy_pass http://127.0.0.1:{upstream};
                        proxy_set_header Host $http_host; proxy_set_header X-Forwarded-Proto https; }} }} }}",
            temporary.concat(),
        );
        fs::write(folder.join("nginx.conf"), settings).unwrap();
        let mut nginx = Command::new("nginx");
        super::Process::start(
            nginx
                .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
                .arg(folder),
            port,
        )
    }
}
