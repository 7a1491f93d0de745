//! The status page: a few static files, which poll `/status.json`.

use axum::{Router, routing::get};
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};

/// This policy forbids inline code, resources from other origins, and turning text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const STYLE: &str = "text/css; charset=utf-8";

const FILES: [(&str, &str, &str); 11] = [
    ("/", HTML, include_str!("index.html")),
    ("/page/style.css", STYLE, include_str!("style.css")),
    ("/page/icon.svg", "image/svg+xml", include_str!("icon.svg")),
    ("/page/dom.js", SCRIPT, include_str!("dom.js")),
    ("/page/figures.js", SCRIPT, include_str!("figures.js")),
    ("/page/format.js", SCRIPT, include_str!("format.js")),
    ("/page/jobs.js", SCRIPT, include_str!("jobs.js")),
    ("/page/main.js", SCRIPT, include_str!("main.js")),
    ("/page/plot.js", SCRIPT, include_str!("plot.js")),
    ("/page/table.js", SCRIPT, include_str!("table.js")),
    ("/page/tables.js", SCRIPT, include_str!("tables.js")),
];

/// Returns the routes of the page's files. They contain no server data, so they need no token.
pub fn files() -> Router {
    let add = |router: Router, (path, content_type, text)| {
        let headers = [
            (CONTENT_TYPE, content_type),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "no-referrer"),
            // After an upgrade, the files must not be a mixture of two versions.
            (CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get(async move || (headers, text)))
    };
    FILES.into_iter().fold(Router::new(), add)
}
