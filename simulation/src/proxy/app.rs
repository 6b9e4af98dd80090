//! The ways in which apps use cookies.

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// It changes its ID at a login, as Django does.
    ChangesId,
    /// It sets no cookie at a login or a logout, as express-session does.
    KeepsId,
    /// It holds everything in the cookie, as Flask does.
    AllInCookie,
    /// It sets its cookie in every reply, as Laravel does.
    EveryReply,
    /// It has several cookies on several paths, as WordPress does.
    SeveralPaths,
}

pub(super) const KINDS: [Kind; 5] = [
    Kind::ChangesId,
    Kind::KeepsId,
    Kind::AllInCookie,
    Kind::EveryReply,
    Kind::SeveralPaths,
];

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Page {
    View,
    Admin,
    /// Its reply is cacheable.
    Picture,
    /// It sets a message, which the next view deletes.
    Save,
    LogIn {
        remember: bool,
    },
    LogOut,
    /// A sign that changes nothing.
    WrongPassword,
    /// A POST from another site.
    Forged,
}

impl Page {
    pub(super) fn path(self) -> &'static str {
        match self {
            Self::Admin => "/admin/posts",
            Self::LogOut => "/logout",
            _ => "/page",
        }
    }

    pub(super) fn body(self) -> &'static str {
        match self {
            Self::View | Self::Admin | Self::Picture => "",
            Self::LogIn { .. } | Self::WrongPassword => "name=ann&password=x",
            _ => "a=b",
        }
    }
}

/// A cookie that a reply sets, with its life in seconds. Zero deletes it.
pub(super) struct Change {
    pub(super) name: &'static str,
    pub(super) path: &'static str,
    pub(super) life: Option<u64>,
}

impl Kind {
    /// `has` says whether the app was sent a cookie with this name.
    pub(super) fn answer(self, page: Page, has: impl Fn(&str) -> bool) -> Vec<Change> {
        let set = |name, path, life| Change { name, path, life };
        let life = matches!(page, Page::LogIn { remember: true }).then_some(14 * 86_400);
        let mut changes = match (self, page) {
            (_, Page::Picture) => return Vec::new(),
            (Self::EveryReply, Page::LogIn { remember: true }) => {
                vec![set("sid", "/", Some(7200)), set("key", "/", life)]
            }
            (Self::EveryReply, _) => vec![set("sid", "/", Some(7200))],
            (Self::ChangesId | Self::AllInCookie, Page::LogIn { .. }) => {
                vec![set("sid", "/", life)]
            }
            (Self::ChangesId | Self::AllInCookie, Page::LogOut) => vec![set("sid", "/", Some(0))],
            (Self::AllInCookie, Page::Save) => vec![set("sid", "/", None)],
            (Self::SeveralPaths, Page::LogIn { .. }) => {
                vec![set("sid", "/", life), set("auth", "/admin", life)]
            }
            (Self::SeveralPaths, Page::LogOut) => {
                vec![set("sid", "/", Some(0)), set("auth", "/admin", Some(0))]
            }
            (Self::SeveralPaths, Page::Admin) if !has("tab") => {
                vec![set("tab", "/admin", Some(86_400))]
            }
            _ if !has("sid") => vec![set("sid", "/", None)],
            _ => Vec::new(),
        };
        match page {
            Page::Save => changes.push(set("messages", "/", None)),
            Page::View if has("messages") => changes.push(set("messages", "/", Some(0))),
            _ => {}
        }
        changes
    }
}
