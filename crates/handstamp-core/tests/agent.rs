//! Stored user agents.

use handstamp_core::record::agent::{pack, unpack};

#[test]
fn an_agent_comes_back_as_it_came() {
    let chrome = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36";
    assert_eq!(pack(chrome.as_bytes()), "\x10\x11\x16140\x1b\x19");
    for agent in [
        chrome,
        "",
        "curl/8\tKöln",
        "Mozilla/5.0 (Mozilla/5.0 (.0.0.0.0.0.0",
    ] {
        assert_eq!(unpack(&pack(agent.as_bytes())), agent);
    }
}

#[test]
fn the_phrases_of_version_1_stay() {
    let all = "Mozilla/5.0 (Windows NT 10.0; Win64; x64Macintosh; Intel Mac OS X 10X11; Linux x86_64Linux; Android \
               iPhone; CPU iPhone OS ) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/\
               ) AppleWebKit/605.1.15 (KHTML, like Gecko)  like Mac OS X Safari/537.36) Gecko/20100101 Firefox/.0.0.0";
    assert_eq!(unpack(&('\x10'..='\x1b').collect::<String>()), all);
}
