//! From `files` to Handstamp's handler, and back by `handstamp sessions export`.

use std::{
    fs,
    os::unix::fs::{MetadataExt, symlink},
    path::Path,
};

use super::harness::{COUNT, serve};
use crate::support::{
    Backend, Browser, Place, Process, Sapi, handstamp, handstamp_ok, repository, servers::bare_php,
};

fn files(save_path: &str) -> Process {
    let lines = [
        &format!("session.save_path=\"{save_path}\""),
        "session.use_strict_mode=1",
    ];
    bare_php(Sapi::Fpm, &repository("tests/php"), &lines, &[])
}

fn file_of(browser: &Browser, folder: &Path) -> std::path::PathBuf {
    folder.join(format!("sess_{}", browser.php_id()))
}

#[tokio::test]
async fn the_packages_lines_and_an_export_log_nobody_out() {
    let folder = tempfile::tempdir().unwrap();
    let home = folder.path().to_str().unwrap();
    let before = files(home);
    let mut user = Browser::at(before.port);
    user.php(COUNT).await;

    let (server, visitor) = serve(&[
        &format!("session.save_path={home}"),
        "handstamp.guard_handlers=On",
        "handstamp.adopt_until=2999-01-01",
    ]);
    let (mut user, mut gone, mut targeted) =
        (user.via(server.port), visitor.clone(), visitor.clone());
    assert_eq!(user.php(COUNT).await, "2");
    targeted.php(COUNT).await;
    gone.php(COUNT).await;
    gone.clone().in_session("session_destroy();").await;
    drop(server);
    let victim = folder.path().join("victim");
    fs::write(&victim, "untouched").unwrap();
    symlink(&victim, file_of(&targeted, folder.path())).unwrap();

    assert_eq!(
        handstamp_ok(home, "sessions export"),
        "Exported 2 sessions.\n"
    );
    let file = fs::symlink_metadata(file_of(&user, folder.path())).unwrap();
    assert_eq!(
        (file.mode() & 0o7777, file.uid()),
        (0o600, fs::metadata(home).unwrap().uid())
    );
    assert_eq!(fs::read_to_string(victim).unwrap(), "untouched");
    for (browser, count) in [(&user, "3"), (&targeted, "2"), (&gone, "1")] {
        assert_eq!(browser.via(before.port).php(COUNT).await, count);
    }
    assert_eq!(
        handstamp_ok(home, "sessions export"),
        "Exported 0 sessions.\n",
        "what `files` has written since stays"
    );
    assert_eq!(user.via(before.port).php(COUNT).await, "4");
}

#[tokio::test]
async fn an_export_from_a_server_needs_its_folder_and_owner() {
    let place = Place::new(Backend::Redis);
    let (url, home) = (&place.url, place.folder.path());
    let (_server, mut user) = serve(&[&format!("session.save_path=\"{url}\"")]);
    user.php(COUNT).await;
    user.stranger()
        .php(&format!("session_name('other'); {COUNT}"))
        .await;
    assert_eq!(handstamp(url, "sessions export").0, 2);
    assert_eq!(handstamp(url, "sessions export /nowhere --owner 0").0, 2);

    let is_root = fs::metadata(home).unwrap().uid() == 0;
    let owner = if is_root {
        33
    } else {
        fs::metadata(home).unwrap().uid()
    };
    let export = format!("sessions export 1;{} --app PHPSESSID", home.display());
    assert!(!is_root || handstamp(url, &export).1.contains("--owner"));
    let export = format!("{export} --owner {owner}");
    let (code, text) = handstamp(url, &export);
    assert!(
        code == 3 && text.contains("not exported") && !text.contains(user.php_id()),
        "{text}"
    );
    let level = home.join(&user.php_id()[..1]);
    fs::create_dir(&level).unwrap();
    assert_eq!(handstamp_ok(url, &export), "Exported 1 session.\n");
    let file = file_of(&user, &level);
    assert_eq!(
        (
            fs::metadata(&file).unwrap().uid(),
            fs::read_to_string(file).unwrap()
        ),
        (owner, "n|i:1;".into())
    );
}
