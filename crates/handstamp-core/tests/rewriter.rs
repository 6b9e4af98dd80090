//! Adding tokens and variables to pages. In the pages here, a marker stands where text must go in.

mod common;

use common::{chunks, headers, request, seeded, settings};
use encoding_rs::{BIG5, EUC_KR, Encoding, GB18030, SHIFT_JIS, UTF_8, WINDOWS_1251};
use handstamp_core::{
    config::Config,
    csrf::{Csrf, Protect, TokenKind},
    header::cache::Cache,
    html::{Addition, Eligibility, Marked, Plan, Rewriter, Values, eligibility, mend_headers},
    site::carriers::UrlIds,
};
use proptest::{collection::vec, prelude::*, sample::select};

const MARKERS: [(&str, &str); 9] = [
    (
        "{post}",
        r#"<input type="hidden" name="SESSCSRF" value="PT">"#,
    ),
    (
        "{get}",
        r#"<input type="hidden" name="SESSCSRF" value="GT">"#,
    ),
    ("{id}", r#"<input type="hidden" name="sid" value="ID">"#),
    ("{lang}", r#"<input type="hidden" name="lang" value="de">"#),
    ("{meta}", r#"<meta name="SESSCSRF" content="PT">"#),
    ("{?}", "?SESSCSRF=GT"),
    ("{&}", "&amp;SESSCSRF=GT"),
    ("{?id}", "?sid=ID"),
    ("{?lang}", "?lang=de"),
];

fn values() -> Values {
    Values {
        get_token: Some("GT".into()),
        post_token: Some("PT".into()),
        id: Some("ID".into()),
    }
}

fn plan(config: &Config) -> Plan {
    let settings = settings(config.clone());
    Plan::new(&settings, &request(&settings, "GET /dir/page?q=1", ""), &[]).unwrap()
}

fn both() -> Csrf {
    Csrf::new().protect(Protect::Both)
}

fn whole(config: &Config, encoding: Option<&'static Encoding>, page: &[u8]) -> Vec<u8> {
    Marked::new(plan(config), encoding, page).fill(&values())
}

fn streamed(config: &Config, encoding: Option<&'static Encoding>, chunks: &[&[u8]]) -> Vec<u8> {
    let mut rewriter = Rewriter::new(plan(config), encoding, values());
    let mut out: Vec<_> = chunks
        .iter()
        .flat_map(|chunk| rewriter.write(chunk))
        .collect();
    out.extend(rewriter.end());
    out
}

/// The page without its markers, and with them filled in.
fn sides(page: &str) -> (String, String) {
    let start = (page.to_owned(), page.to_owned());
    MARKERS.iter().fold(start, |(a, b), (marker, text)| {
        (a.replace(marker, ""), b.replace(marker, text))
    })
}

#[track_caller]
fn check(config: &Config, pages: &[&str]) {
    let mut wrong = Vec::new();
    for page in pages {
        let (input, expected) = sides(page);
        let input = input.as_bytes();
        let by_byte = streamed(config, Some(UTF_8), &chunks(input, &[1]));
        for out in [whole(config, Some(UTF_8), input), by_byte] {
            if out != expected.as_bytes() {
                wrong.push(format!("{page:?} gave {:?}", String::from_utf8_lossy(&out)));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn post_forms_get_the_field_first() {
    check(
        &Config::new(),
        &[
            "<form method=post>{post}<input name=a></form><form method=post>{post}</form>",
            "<FORM\nMETHOD = 'PoSt' title='>' >{post}</FORM>",
            "<form method=p&#111;st method=get>{post}",
            "<form method=post />{post}</form>",
            "<form></form><form method=get></form><form method=dialog></form><form method=' post'></form>",
            "<table><form method=post>{post}<tr><td></td></tr></form></table>",
            "<template><form method=post>{post}</form></template>",
            "<div><form method=post>{post}</div></form><form method=post>{post}</form>",
            "<svg><title>x</title><style/><script>go()</script><path/></svg><form method=post>{post}</form>",
            "<svg/><form method=post>{post}</form>",
            "<i><svg></i><form method=post>{post}</form>",
            "<a href=/x>x</a><form method=post",
            "",
        ],
    );
}

#[test]
fn a_form_that_has_the_field_gets_no_second() {
    check(
        &Config::new().rewrite_variable("lang", "de"),
        &[
            "<form method=post>{lang}<p><input type=hidden name=SESSCSRF value=x></form>",
            "<form method=post>{lang}<input name='SESS&#67;SRF'></form><form method=post>{post}{lang}</form>",
            "<form method=post>{post}{lang}<input name=sesscsrf><!-- <input name=SESSCSRF> --></form>",
            "<form method=post>{post}{lang}</form><input name=SESSCSRF>",
            "<form method=post>{post}<select name=lang></select></form>",
            "<form method=post>{post}<textarea name=lang></textarea></form>",
        ],
    );
}

#[test]
fn targets_are_resolved_as_a_browser_would() {
    let ours = [
        "x",
        "/x",
        "../../x",
        "?a",
        "//app.example/x",
        "HTTPS://APP.EXAMPLE:443/",
        "https:x",
        "https:/evil.example",
        " \t/x",
        "\\x",
        "\\\\app.example\\x",
        "https://evil.example@app.example/",
        "https://app.example\\@evil.example",
        "https://app&period;example/",
        "https://app%2Eexample/",
        "https://app。example/",
        "/ /evil.example",
        "\0//evil.example",
        "https://shop.example/",
        "https://api.example:8443/",
    ];
    let foreign = [
        "//evil.example",
        "///evil.example",
        "\\\\evil.example",
        "/\\evil.example",
        "\\/evil.example",
        " //evil.example",
        "\x01//evil.example",
        "/\t/evil.example",
        "/\r\n/evil.example",
        "/&Tab;/evil.example",
        "&#47;&#x2f;evil.example",
        "&#47&#47evil.example",
        "&sol;&bsol;evil.example",
        "&#0000000047;/evil.example",
        "&#x00000000002f;/evil.example",
        "&#1;//evil.example",
        "/&#13;/evil.example",
        "ht\ntps&colon;//evil.example",
        "http:evil.example",
        "https://app.example@evil.example/",
        "https://app.example:x@evil.example/",
        "https://evil.example\\@app.example/",
        "https://app.example.evil.example/",
        "https://app.example./",
        "https://app.example:8443/",
        "http://app.example/",
        "https://sub.app.example/",
        "http://shop.example/",
        "https://shop.example:8443/",
        "https://api.example/",
        "javascript:go()",
        "mailto:a@app.example",
        "blob:https://app.example/x",
        "https://[",
    ];
    let config = Config::new().csrf(
        both()
            .trusted_domain("shop.example")
            .trusted_domain("api.example:8443"),
    );
    let page = |url: &str, field, query| {
        format!(r#"<form method=post action="{url}">{field}</form><a href="{url}{query}">"#)
    };
    let ours = ours.map(|url| page(url, "{post}", if url.contains('?') { "{&}" } else { "{?}" }));
    let foreign = foreign.map(|url| page(url, "", ""));
    check(
        &config,
        &ours
            .iter()
            .chain(&foreign)
            .map(String::as_str)
            .collect::<Vec<_>>(),
    );
}

#[test]
fn the_first_base_decides() {
    check(
        &Config::new(),
        &[
            "<base href=//evil.example><form method=post action=/x></form><form method=post action=' '></form>",
            "<base href=//evil.example><form method=post>{post}</form><form method=post action=''>{post}</form>",
            "<base href=//evil.example><form method=post action=//app.example>{post}</form>",
            "<base target=_top><base href=//evil.example><base href=/><form method=post action=x></form>",
            "<base href><base href=//evil.example><form method=post action=x>{post}</form>",
            "<template><base href=/></template><base href=//evil.example><form method=post action=x></form>",
            "<svg><base href=/ /></svg><base href=//evil.example><form method=post action=x></form>",
            "<svg/><base href=//evil.example><p><form method=post action=x></form>",
            "<base href=//[><form method=post action=x></form><form method=post action=https://app.example>{post}",
            "<form method=post action=x><base href=//evil.example></form>",
            "<form method=post action=x>{post}<base href=/other/></form>",
        ],
    );
}

#[test]
fn a_form_that_can_be_sent_elsewhere_gets_nothing() {
    check(
        &Config::new(),
        &[
            "<form method=post><button formaction=//evil.example></button></form>",
            "<form method=post><input type=image formaction=//evil.example></form>",
            "<form method=post>{post}<button formaction=/other></button><button formaction></button></form>",
            "<form method=post action=//evil.example><form method=post></form>",
            "<div><form method=post action=//evil.example></div><form method=post></form>",
            "<form method=post action=//evil.example></form><form method=post>{post}</form>",
        ],
    );
}

#[test]
fn text_that_looks_like_markup_is_left_alone() {
    let config = Config::new().csrf(both());
    for (open, close) in [
        ("<!--", "-->"),
        ("<!-- -- >", "--!>"),
        ("<script>", "</script>"),
        ("<script><!--<script></script>", "--></script>"),
        ("<textarea>", "</TEXTAREA>"),
        ("<title>", "</title>"),
        ("<style>", "</style>"),
        ("<xmp>", "</xmp>"),
        ("<noscript>", "</noscript>"),
        ("<iframe>", "</iframe>"),
        ("<p title='", "'>"),
        ("<svg><![CDATA[", "]]></svg>"),
        ("<svg/><script>", "</script>"),
        ("<svg/><style>", "</style>"),
        ("<i><svg></i><textarea>", "</textarea>"),
    ] {
        check(
            &config,
            &[&format!(
                "{open}<b><form method=post><a href=/x></form>{close}<form method=post>{{post}}"
            )],
        );
    }
}

#[test]
fn markup_that_cannot_be_followed_passes_whole() {
    check(
        &Config::new(),
        &[
            "<form method=post>{post}</form><select><xmp></select><form method=post></form>the end",
            "<form method=post>{post}<select><xmp><p>the end",
            "<frameset><script></script><form method=post>",
            "<div><svg/><script>'</div><p><form method=post>'</script>",
        ],
    );
    let deep = format!("{}<form method=post>", "<i>".repeat(100_000));
    let long = format!("<input value='{}'><form method=post>", "x".repeat(9 << 20));
    for page in [deep, long].map(String::into_bytes) {
        assert!(streamed(&Config::new(), None, &chunks(&page, &[1 << 20])) == page);
        assert!(whole(&Config::new(), None, &page) == page);
    }
}

#[test]
fn a_huge_chunk_after_a_split_tag_is_rewritten() {
    let (input, expected) = sides(&format!(
        "<input>{}<form method=post>{{post}}",
        "x".repeat(9 << 20)
    ));
    let (head, tail) = input.as_bytes().split_at(3);
    assert!(streamed(&Config::new(), None, &[head, tail]) == expected.as_bytes());
}

#[test]
fn links_get_a_token_under_get_protection() {
    check(
        &Config::new().csrf(both().exempt("/open/*")),
        &[
            "<a href=/x{?}><A HREF='/x?a=1{&}#f'><area href=\"x{?}#f?g\"><iframe src=x{?}></iframe>",
            "<a href=' /x{?} '><a href='/x{?}&#10;'><a href='/x {?}#f'><a href='/x\0{?}'>",
            "<a href='/x&quest;a{&}'><a href='/x{?}&num;f'><a href='/x{?}&#35;f'><a href='/&#120;{?}'>",
            "<a href='&amp;{?}#47;/x'><a href=/x{?} href=/y><a href=/x/{?}><a title=href href=/x{?}>",
            "<a href=#top><a href=' #top'><a href=''><a href><a><img src=/x><link href=/x>",
            "<a href=/x?SESSCSRF=old><a href=/open/x><a href=/open/../x{?}>",
            "<form>{get}</form><form action=/open/x></form><form method=post>{post}<a href=/x{?}></form>",
        ],
    );
}

#[test]
fn links_from_the_root_follow_the_base_and_the_routes() {
    check(
        &Config::new().csrf(both().exempt("/open").trusted_domain("shop.example")),
        &[
            "<a href=/open?a=1><a href=/x/../open><a href=/./open><a href=/x?a&SESSCSRF><a href=/x?a=1&b{&}>",
            "<base href=//evil.example><a href=/x>",
            "<base href=//shop.example><a href=/open{?}>",
            "<base href=blob:https://app.example/><a href=/x>",
        ],
    );
}

#[test]
fn variables_and_ids_go_where_they_are_listed() {
    let quiet = || Config::new().csrf(Csrf::new().without_rewriting());
    check(
        &quiet().rewrite_variable("lang", "de"),
        &[
            "<a href=/x{?lang}><a href=/x?lang=en><a href=//evil.example><form>{lang}</form><form method=post>{lang}",
        ],
    );
    check(
        &quiet().dangerous_id_in_urls(UrlIds::new()),
        &["<a href=/x{?id}><img src=/x><a href=//cdn.example><form>{id}</form>"],
    );
    let listed = UrlIds::new()
        .tags("video=src, VIDEO=poster")
        .host("cdn.example");
    check(
        &quiet().dangerous_id_in_urls(listed),
        &[
            "<video src=a{?id} poster=//cdn.example/b{?id}><video poster=a{?id} src=//evil.example><a href=x><form>",
        ],
    );

    let with_cookie = settings(quiet().dangerous_id_in_urls(UrlIds::new()));
    assert!(
        Plan::new(
            &with_cookie,
            &request(&with_cookie, "GET /", "cookie: __Host-sid=x"),
            &[]
        )
        .is_none()
    );
}

#[test]
fn a_reply_s_own_variable_wins_and_is_escaped() {
    let settings = settings(Config::new().rewrite_variable("v", "old"));
    let plan = Plan::new(
        &settings,
        &request(&settings, "GET /", ""),
        &[("v".into(), "\"ö >".into())],
    );
    let out = Marked::new(plan.unwrap(), None, b"<a href=x><form>").fill(&values());
    let expected = r#"<a href=x?v=%22%C3%B6+%3E><form><input type="hidden" name="v" value="&#34;&#246; &#62;">"#;
    assert_eq!(String::from_utf8_lossy(&out), expected);
}

#[test]
fn the_meta_tag_is_opt_in_and_goes_in_once() {
    check(&Config::new(), &["<head></head><body>"]);
    check(
        &Config::new().csrf(Csrf::new().meta_tag()),
        &[
            "<!doctype html><html><HEAD lang=en>{meta}<title>x</title></head><body><head>",
            "<title>x</title>{meta}<body class=x>",
            "<head>{meta}",
            "<header>a fragment</header>",
        ],
    );
}

#[test]
fn a_page_asks_only_for_the_secrets_it_has_a_place_for() {
    let config = Config::new().csrf(both());
    for (page, additions) in [
        (
            "<a href=#top><a href=' '><form method=post><input name=SESSCSRF>",
            &[][..],
        ),
        ("<form method=post>", &[Addition::Token(TokenKind::Post)]),
        ("<a href=/x>", &[Addition::Token(TokenKind::Get)]),
    ] {
        let marked = Marked::new(plan(&config), None, page.as_bytes());
        assert_eq!(marked.additions(), additions, "{page}");
        assert_eq!(marked.fill(&Values::default()), page.as_bytes());
    }
    assert!(plan(&config).filled(&Values::default()).is_none());
}

#[test]
fn redirects_are_treated_as_links() {
    let plan = plan(&Config::new().csrf(both()));
    for (location, expected) in [
        ("/x", "/x?SESSCSRF=GT"),
        ("/x?a=1#f", "/x?a=1&SESSCSRF=GT#f"),
        ("#f", "?q=1&SESSCSRF=GT#f"),
        ("/\\evil.example", "/\\evil.example"),
    ] {
        assert_eq!(
            plan.redirect(
                location,
                &plan.additions_for_redirect(location, |_| true),
                &values()
            ),
            expected
        );
    }
}

#[test]
fn ascii_compatible_encodings_keep_their_bytes() {
    let config = Config::new().csrf(both());
    // In Shift_JIS and Big5 the second byte of 表 or 功 is a backslash.
    for (encoding, word) in [
        (SHIFT_JIS, "表"),
        (BIG5, "功"),
        (GB18030, "𠀀"),
        (EUC_KR, "한"),
        (WINDOWS_1251, "я"),
    ] {
        let (input, expected) = sides(&format!(
            "<meta charset={}>{word}<a href=/{word}{{?}}><a href=//{word}@app.example/{{?}}>\
             <form title={word} method=post>{{post}}{word}",
            encoding.name()
        ));
        let [input, expected] =
            [input, expected].map(|text| [&encoding.encode(&text).0, &b"\xff\x81"[..]].concat());
        for label in [Some(encoding), None] {
            assert_eq!(
                streamed(&config, label, &chunks(&input, &[1])),
                expected,
                "{encoding:?} as {label:?}"
            );
        }
    }
}

#[test]
fn only_an_unfinished_tag_or_an_undecided_form_is_held_back() {
    let config = Config::new().csrf(both());
    for (sent, held) in [
        ("<p>text", ""),
        ("<p>text", "<a href='/x"),
        ("<a href=/x{?}>", ""),
        ("<!-- an unfinished comment", ""),
        ("<script>if (a < b) go('<b>x', '</b> y", ""),
        ("<textarea>some <b> text", ""),
        ("<img src='data:xxxx", ""),
        ("<form method=post>", "<input name=a>"),
        ("<form method=post>{post}<input name=a></form>", ""),
        ("<form method=post action=//evil.example>text", ""),
        ("<form method=post><input name=SESSCSRF>text", ""),
        ("<select><xmp><form method=", ""),
    ] {
        let (input, expected) = sides(sent);
        for size in [1, 1000] {
            let mut rewriter = Rewriter::new(plan(&config), None, values());
            let input = format!("{input}{held}");
            let out: Vec<_> = input
                .as_bytes()
                .chunks(size)
                .flat_map(|chunk| rewriter.write(chunk))
                .collect();
            assert_eq!(String::from_utf8_lossy(&out), expected);
            assert!(rewriter.end().ends_with(held.as_bytes()));
            assert_eq!(rewriter.write(b"<form method=post>"), b"<form method=post>");
        }
    }
}

#[test]
fn a_long_form_is_held_back_only_so_far() {
    let field = "<input name=SESSCSRF>";
    let reach = (256 << 10) - field.len();
    for (filler, marker) in [(reach, ""), (reach + 1, "{post}")] {
        let (input, expected) = sides(&format!(
            "<form method=post>{marker}{}{field}..",
            "x".repeat(filler)
        ));
        let mut rewriter = Rewriter::new(plan(&Config::new()), None, values());
        let out: Vec<_> = input
            .as_bytes()
            .chunks(7)
            .flat_map(|chunk| rewriter.write(chunk))
            .collect();
        assert!(out == expected.as_bytes() && out == whole(&Config::new(), None, input.as_bytes()));
    }
}

#[test]
fn only_whole_plain_private_html_is_eligible() {
    use Eligibility::{Compressed, Html, No};
    for (status, lines, expected) in [
        (200, "text/html", Html(None)),
        (
            404,
            "TEXT/HTML ;Charset=\"shift_jis\";",
            Html(Some(SHIFT_JIS)),
        ),
        (
            200,
            "text/html; charset=nonsense | content-encoding: identity",
            Html(None),
        ),
        (
            200,
            "text/html | cache-control: max-age=0, s-maxage=0",
            Html(None),
        ),
        (200, "text/html | content-encoding: br", Compressed),
        (200, "text/html; charset=utf-16", No),
        (200, "text/html; charset=iso-2022-jp", No),
        (200, "text/htmlx", No),
        (200, "application/xhtml+xml", No),
        (206, "text/html", No),
        (304, "text/html", No),
        (200, "text/html | cache-control: Public", No),
        (200, "text/html | content-disposition: attachment", No),
    ] {
        let headers = headers(&format!("content-type: {lines}"));
        assert_eq!(
            eligibility(status.try_into().unwrap(), &headers, Cache::NoCache),
            expected,
            "{lines}"
        );
    }
}

#[test]
fn length_and_validators_are_mended() {
    for (length, expected) in [(Some(9), "content-length: 9 | a: b"), (None, "a: b")] {
        let mut reply = headers(
            "content-length: 5 | etag: \"x\" | last-modified: x | content-digest: x | a: b",
        );
        mend_headers(&mut reply, length);
        assert_eq!(reply, headers(expected));
    }
}

/// Whole tags, broken ones and stray bytes, in any order.
fn soup() -> impl Strategy<Value = Vec<u8>> {
    let pieces: Vec<_> = "<form method=post>|<form method=post>|<form>|<form action=//evil.example>|</form>|</form>|\
        <a href=/x>|<a href='x?a#b'>|<a href=\"|<area href=|<iframe src=x>|</iframe>|</a>|<input name=SESSCSRF>|\
        <input>|<button formaction=//evil.example>|<base href=/b/>|<head>|<body>|<div>|</div>|<template>|\
        </template>|<svg>|<svg/>|</svg>|<math>|<mi>|<title>|</title>|<![CDATA[|]]>|<select>|</select>|<xmp>|</xmp>|\
        <script>|</script>|<textarea>|</textarea>|<!--|-->|<!doctype html>|<meta charset=shift_jis>|<font size=1>|\
        <|</|>|/|=|'|\"| |\r\n|&#35;|&amp|&|#|text|ö"
        .split('|')
        .map(|piece| piece.as_bytes().to_vec())
        .collect();
    vec(
        prop_oneof![12 => select(pieces), 1 => vec(any::<u8>(), 1..4)],
        0..40,
    )
    .prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn any_chunking_gives_the_same_output(
        page in soup(),
        sizes in vec(1..40usize, 1..6),
        encoding in select(vec![None, Some(UTF_8), Some(SHIFT_JIS)]),
    ) {
        let config = Config::new().csrf(both().meta_tag()).rewrite_variable("lang", "de");
        let out = streamed(&config, encoding, &chunks(&page, &sizes));
        prop_assert_eq!(out.escape_ascii().to_string(), whole(&config, encoding, &page).escape_ascii().to_string());
    }

    #[test]
    fn removing_what_was_inserted_gives_back_the_input(page in soup(), sizes in vec(1..40usize, 1..6)) {
        let out = streamed(&Config::new().csrf(both().meta_tag()), None, &chunks(&page, &sizes));
        let latin = |bytes: &[u8]| bytes.iter().copied().map(char::from).collect::<String>();
        let stripped = MARKERS.iter().fold(latin(&out), |out, (_, text)| out.replace(text, ""));
        prop_assert_eq!(stripped, latin(&page));
    }
}
