//! The `handstamp` command.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Backend, Browser, Story, built, handstamp};

mod an_operator_lists_shows_and_ends {
    on_every_store!(@ an_operator_lists_shows_and_ends: sqlite Sqlite, redis Redis, postgres Postgres);
}

async fn an_operator_lists_shows_and_ends(backend: Backend) {
    let story = Story::on(backend).await;
    let run = |arguments: &str| handstamp(&story.place.url, arguments);
    let json = |arguments: &str| {
        serde_json::from_str::<Value>(&run(&format!("{arguments} --json")).1).unwrap()
    };
    story
        .steal_from(&mut story.browser().logged_in("cy").await)
        .await;
    let hostile = story.browser().with("user-agent", "evil\t\u{9b}2J\u{202e}");
    let mut ann = hostile.logged_in("ann&remember=1").await;
    let mut bob = hostile.logged_in("b%1B[2J%0Aob").await;
    story.browser().logged_in("ann").await;
    let handle = ann.ok("GET /handle").await;

    assert_eq!(
        json("stats"),
        json!({"sessions": 3, "logged_in": 3, "remember_keys": 1, "incidents": 1, "ended": 1, "unreadable": 0})
    );
    let lengths = [
        "sessions list",
        "sessions list --user ann",
        "sessions list --limit 1",
        "incidents list --user ann",
    ];
    assert_eq!(
        lengths.map(|arguments| json(arguments).as_array().unwrap().len()),
        [3, 2, 1, 0]
    );
    assert_eq!(
        json(&format!("sessions show {handle}"))["user_agent"],
        "evil\t\u{9b}2J\u{202e}"
    );
    let incident = json("incidents list")[0]["handle"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(
        json(&format!("incidents show {incident}"))["sessions"][0]["user"],
        "cy"
    );
    for arguments in [
        "sessions list".into(),
        format!("sessions show {handle}"),
        "incidents list".into(),
        format!("incidents show {incident}"),
    ] {
        for (code, text) in [run(&arguments), run(&format!("{arguments} --json"))] {
            assert!(
                code == 0
                    && text.contains("10.0.0.1")
                    && text.chars().all(|c| c == '\n' || (' '..='~').contains(&c)),
                "{text}"
            );
        }
    }

    assert_eq!(
        run(&format!("sessions revoke {handle}")),
        (0, "Ended 1 session.\n".into())
    );
    assert_eq!(
        (
            ann.ok("GET /why").await,
            run(&format!("sessions show {handle}")).0,
            run(&format!("sessions revoke {handle}")).0
        ),
        ("revoked".into(), 1, 1)
    );
    assert_eq!(json("sessions revoke --user ann"), json!({"ended": 1}));
    assert_eq!(run("sessions revoke --all").0, 2);
    for (answer, user) in [("no", "b\x1b[2J\nob"), ("yes", "-")] {
        let line = format!(
            "echo {answer} | script -qec '{} sessions revoke --all' /dev/null",
            built("handstamp").display()
        );
        let output = Command::new("sh")
            .args(["-c", &line])
            .env("HANDSTAMP_STORE", &story.place.url)
            .output()
            .unwrap();
        assert_eq!(
            (output.status.success(), bob.me().await),
            (answer == "yes", user.into())
        );
    }
    assert_eq!(
        (json("sessions revoke --all --yes"), json("gc")),
        (json!({"ended": 0}), json!({"removed": 0}))
    );
}

#[tokio::test]
async fn gc_removes_what_has_expired() {
    let story = Story::with(
        Backend::Sqlite,
        handstamp::Config::new().idle_timeout(std::time::Duration::from_millis(1)),
    )
    .await;
    futures_util::future::join_all((0..600).map(|_| story.browser().send("POST /set?k=a&v=1")))
        .await;
    assert_eq!(
        handstamp(&story.place.url, "gc"),
        (0, "Removed 600 expired records.\n".into())
    );
}

#[test]
fn mistakes_are_errors_that_show_no_password() {
    let folder = tempfile::tempdir().unwrap();
    let missing = format!("sqlite:{}/a/b.db", folder.path().display());
    let down = format!("redis://:hunter2@127.0.0.1:{}", crate::support::free_port());
    for (store, arguments, code, words) in [
        (&missing[..], "stats", 3, "no session store at"),
        ("memory:", "stats", 3, "own process"),
        ("", "gc", 2, "HANDSTAMP_STORE"),
        (&down, "gc", 3, "cannot use Redis"),
        (&down, "--help", 0, "Exit codes"),
        ("", &format!("stats {down}"), 2, "unexpected argument"),
        (
            "",
            &format!("sessions show {down}"),
            2,
            "64 hexadecimal digits",
        ),
        ("", "sessions revoke", 2, "required"),
        ("", "completions bash", 0, "revoke"),
    ] {
        let (exit, text) = handstamp(store, arguments);
        assert!(
            exit == code && text.contains(words) && !text.contains("hunter2"),
            "{arguments}: {exit} {text}"
        );
    }
    assert!(std::fs::read_dir(&folder).unwrap().next().is_none());
}

#[tokio::test]
async fn a_login_is_one_line_and_a_remembered_one_is_marked() {
    let story = Story::on(Backend::Sqlite).await;
    let hasty = handstamp::Config::new().idle_timeout(std::time::Duration::from_millis(1));
    let hasty = handstamp::Manager::builder()
        .url(&story.place.url)
        .config(hasty)
        .open()
        .await
        .unwrap();
    let mut laptop = Browser::of(probe::routes(None).layer(handstamp::SessionLayer::new(hasty)));
    laptop.ok("POST /login?user=ann&remember=1").await;
    let mut phone = story.remembered().await;
    let live = json!([
        phone.ok("GET /handle").await,
        phone.ok("GET /login-handle").await
    ]);
    let run = |arguments: &str| handstamp(&story.place.url, arguments);
    let mut remembered = String::new();
    for arguments in ["sessions list", "sessions list --user ann"] {
        let mut list: Vec<Value> =
            serde_json::from_str(&run(&format!("{arguments} --json")).1).unwrap();
        list.sort_by_key(|entry| entry["state"].to_string());
        assert_eq!(
            list.iter().map(|entry| &entry["state"]).collect::<Vec<_>>(),
            ["live", "remembered"]
        );
        assert_eq!(json!([list[0]["handle"], list[0]["login_handle"]]), live);
        remembered = list[1]["handle"].as_str().unwrap().into();
        assert!(
            run(arguments)
                .1
                .lines()
                .any(|line| line.starts_with(&remembered) && line.ends_with("remembered"))
        );
    }
    assert_eq!(run(&format!("sessions show {remembered}")).0, 0);
    assert_eq!(run(&format!("sessions revoke {remembered}")).0, 0);
    assert_eq!([laptop.me().await, phone.me().await], ["-", "ann"]);
}

#[tokio::test]
async fn a_user_is_named_as_the_list_prints_her() {
    let story = Story::on(Backend::Sqlite).await;
    let url = &story.place.url;
    for (query, shown) in [
        ("%00ann", r"\u{0}ann"),
        ("CORP%5Cnancy", r"CORP\nancy"),
        ("a%0Ab", r"a\nb"),
    ] {
        let mut user = story.browser().logged_in(query).await;
        assert!(
            handstamp(url, &format!("sessions list --user {shown}"))
                .1
                .contains(shown)
        );
        assert_eq!(
            handstamp(url, &format!("sessions revoke --user {shown}")),
            (0, "Ended 1 session.\n".into())
        );
        assert_eq!(user.me().await, "-");
    }
    let (code, said) = handstamp(url, "sessions revoke --user ann");
    assert!(
        code == 0 && said.contains("\"ann\" had no live session"),
        "{said}"
    );
}

#[tokio::test]
async fn a_store_is_found_by_its_folder_or_its_bare_path() {
    let temporary = tempfile::tempdir().unwrap();
    let folder = temporary.path().display().to_string();
    let make = async |user| {
        let url = format!("sqlite:{folder}/handstamp-{user}/sessions.db");
        handstamp::Manager::builder()
            .url(&url)
            .open()
            .await
            .unwrap();
        url
    };
    assert!(
        handstamp(&folder, "stats")
            .1
            .contains("no session store in")
    );
    let first = make(33).await;
    for given in [
        &folder,
        &format!("sqlite:{folder}"),
        &format!("2;0600;{folder}"),
        &first["sqlite:".len()..],
    ] {
        assert_eq!(
            [handstamp(given, "stats").0, handstamp(given, "check").0],
            [0, 0],
            "{given}"
        );
    }
    let second = make(34).await;
    let (code, said) = handstamp(&folder, "stats");
    assert!(
        code == 3 && said.contains(&first) && said.contains(&second),
        "{said}"
    );
}
