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
