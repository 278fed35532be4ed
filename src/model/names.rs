//! Validation of the names that users give. A valid name is safe in paths, Docker names and Caddy's
//! JSON.

use std::path::{Component, Path};

use super::text::shorten;

fn require(is_valid: bool, text: &str, what: &str, rule: &str) -> Result<(), String> {
    if is_valid { Ok(()) } else { Err(format!("`{}` cannot be {what}: {rule}", shorten(text, 80))) }
}

/// Whether `text` consists of letters and digits, with the characters of `inner` allowed between
/// them.
fn is_word(text: &str, max_length: usize, inner: &str) -> bool {
    let plain = |c: char| c.is_ascii_alphanumeric();
    text.len() <= max_length
        && text.starts_with(plain)
        && text.ends_with(plain)
        && text.chars().all(|c| plain(c) || inner.contains(c))
}

/// Validates the name of an app or a server.
pub fn name(text: &str) -> Result<(), String> {
    let is_valid = is_word(text, 40, "-") && !text.contains(char::is_uppercase);
    let mut rule = String::from("use up to 40 lower-case letters, digits and inner hyphens");
    let nearest = text.to_lowercase().replace(['_', '.', ' '], "-");
    if is_word(nearest.trim_matches('-'), 40, "-") {
        rule += &format!(", as in `{}`", nearest.trim_matches('-'));
    }
    require(is_valid, text, "a name", &rule)
}

/// Validates the name of a worker or a volume.
pub fn word(text: &str) -> Result<(), String> {
    name(text)?;
    require(text.starts_with(char::is_alphabetic), text, "a name", "start with a letter")
}

pub fn absolute_path(text: &str) -> Result<(), String> {
    let is_valid = text.strip_prefix('/').is_some_and(|rest| inner_path(rest).is_ok());
    require(is_valid, text, "this path", "give a folder such as /data, with no `..`")
}

pub fn stage(text: &str) -> Result<(), String> {
    let rule = "use up to 60 letters, digits, and inner `-`, `_` or `.`";
    require(is_word(text, 60, "-_."), text, "a name", rule)
}

pub fn network(text: &str) -> Result<(), String> {
    let is_valid = is_word(text, 200, "-_.") && !matches!(text, "host" | "none");
    require(is_valid, text, "the network", "name one made with `docker network create`")
}

pub fn domain(text: &str) -> Result<(), String> {
    let labels = text.strip_prefix("*.").unwrap_or(text);
    let is_label = |label: &str| is_word(&label.replace('_', "x"), 63, "-");
    let is_valid = text.len() <= 253 && labels.split('.').all(is_label);
    require(
        is_valid,
        text,
        "a domain",
        "give a host name such as shop.example.com, with no scheme or port",
    )
}

/// Normalizes a domain to the form that browsers send. The input may be in any case, end with a
/// dot, have international letters, or be a URL with nothing after the host.
pub fn canonical_domain(text: &str) -> Result<String, String> {
    if text.contains('@') {
        // The error does not quote the text, which may contain credentials.
        return Err("a domain has no `@`: give a host name such as shop.example.com".into());
    }
    let invalid = |rule: &str| format!("`{}` cannot be a domain: {rule}", shorten(text, 80));
    let lower = text.trim().to_lowercase();
    let address =
        lower.strip_prefix("https://").or(lower.strip_prefix("http://")).unwrap_or(&lower);
    let (host, suffix) =
        address.split_at(address.find([':', '/', '?', '#']).unwrap_or(address.len()));
    if host.contains([',', ' ']) {
        return Err(invalid("give one host name at a time, such as shop.example.com"));
    }
    if host.starts_with('.') {
        return Err(invalid("for every name under a domain, write it as *.example.com"));
    }
    let ascii = match url::Host::parse(host) {
        Ok(url::Host::Domain(punycode)) if !host.is_ascii() => punycode,
        _ => host.into(),
    };
    let ascii = ascii.trim_end_matches('.');
    if domain(ascii).is_err() || suffix.starts_with("://") {
        return Err(invalid("give a host name such as shop.example.com"));
    }
    if !matches!(suffix, "" | "/") {
        return Err(invalid(&format!("write it as {ascii}, with no port or path")));
    }
    Ok(ascii.into())
}

/// Whether any host name matches both domains. A `*` matches one label.
pub fn overlap(one: &str, other: &str) -> bool {
    let covers = |wild: &str, name: &str| {
        wild.strip_prefix("*.")
            .is_some_and(|rest| name.split_once('.').is_some_and(|(_, parent)| parent == rest))
    };
    one == other || covers(one, other) || covers(other, one)
}

pub const VARIABLE_RULE: &str =
    "use letters, digits and `_`, and after the first also `.`, `-`, `:`, `[` or `]`";

pub fn variable(text: &str) -> Result<(), String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let is_valid = text.len() <= 255
        && text.starts_with(is_plain)
        && text.chars().all(|c| is_plain(c) || ".-:[]".contains(c));
    require(is_valid, text, "a variable's name", VARIABLE_RULE)
}

/// Whether shells and systemd can pass on a variable of this name. Docker can pass any.
pub fn is_shell_variable(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

/// The maximum size of a variable's value. Linux refuses to start a program that has an environment
/// entry of more than 128 KiB.
pub const MAX_VALUE_BYTES: usize = 120 * 1024;

pub fn value(name: &str, value: &str) -> Result<(), String> {
    if value.contains('\0') {
        Err(format!("the value of {name} contains a NUL byte: encode the value first"))
    } else if value.len() > MAX_VALUE_BYTES {
        Err(format!("the value of {name} is longer than {} KiB", MAX_VALUE_BYTES / 1024))
    } else {
        Ok(())
    }
}

pub fn image(text: &str) -> Result<(), String> {
    let is_valid =
        is_word(text.trim_end_matches(['-', '_', '.']), 500, "-_./:@") && !text.contains("..");
    require(is_valid, text, "an image", "give a reference such as shop:1.4")
}

/// Validates a branch, tag, commit or full ref, by the rules of `git check-ref-format`.
pub fn git_ref(text: &str) -> Result<(), String> {
    let is_valid = text.len() <= 1000
        && !text.contains(|c: char| c.is_control() || " ~^:?*[\\".contains(c))
        && !text.contains("..")
        && !text.contains("@{")
        && text.split('/').all(|part| !part.is_empty() && !part.starts_with('.'));
    require(is_valid, text, "a git ref", "give the name of a branch or tag, or a commit")
}

/// Validates a relative path that cannot escape the folder that it starts from.
pub fn inner_path(text: &str) -> Result<(), String> {
    let inner = |part| matches!(part, Component::Normal(_) | Component::CurDir);
    let is_valid =
        !text.is_empty() && !text.contains('\0') && Path::new(text).components().all(inner);
    require(is_valid, text, "this path", "it must be relative, with no `..`")
}

pub fn web_url(text: &str) -> Result<(), String> {
    let is_plain = |url: url::Url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.query().is_none()
    };
    // The error does not quote the text, which may contain credentials.
    if url::Url::parse(text).is_ok_and(is_plain) {
        Ok(())
    } else {
        Err("the URL must start with https:// or http://, and contain no login".into())
    }
}

/// Validates a repository's name on its forge. On GitLab it can have more than two parts.
pub fn forge_repo(text: &str) -> Result<(), String> {
    let is_part = |part: &str| {
        !matches!(part, "" | "." | "..")
            && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    require(
        text.contains('/') && text.split('/').all(is_part),
        text,
        "a repository's name",
        "write it as OWNER/NAME",
    )
}

pub fn fingerprint(text: &str) -> Result<(), String> {
    let is_digest = |digest: &str| {
        digest.len() == 43 && digest.chars().all(|c| c.is_ascii_alphanumeric() || "+/".contains(c))
    };
    require(
        text.strip_prefix("SHA256:").is_some_and(is_digest),
        text,
        "a host key",
        "give its SHA256:… fingerprint",
    )
}

pub fn url_path(text: &str) -> Result<(), String> {
    let is_valid =
        text.starts_with('/') && text.bytes().all(|b| b.is_ascii_graphic() && !b"<>`".contains(&b));
    require(is_valid, text, "a URL path", "start with `/` and percent-encode spaces, as in /up")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_with_special_characters_is_rejected() {
        for text in ["", "-a", "a-", "Shop", "a/b", "..", "a b", "{env.HOME}", "é"] {
            assert!(name(text).is_err(), "{text}");
        }
        for text in ["{file./etc/passwd}", "https://a.com", "a.com:80", "a..com", "*"] {
            assert!(domain(text).is_err(), "{text}");
        }
        for text in ["a:refs/heads/b", "a*", "../a", "a\nb", "/a"] {
            assert!(git_ref(text).is_err(), "{text}");
        }
        assert!(network("host").is_err() && network("container:db").is_err());
        assert!(inner_path("a/../../b").is_err() && inner_path("/etc").is_err());
    }

    #[test]
    fn a_domain_is_normalized_or_the_error_says_how_to_write_it() {
        for (text, expected) in [
            (" Shop.Example.COM. ", "shop.example.com"),
            ("https://shop.example.com/", "shop.example.com"),
            ("my_shop.example.com", "my_shop.example.com"),
            ("BÜCHER.example", "xn--bcher-kva.example"),
            ("*.bücher.example。", "*.xn--bcher-kva.example"),
            ("203.0.113.5", "203.0.113.5"),
        ] {
            assert_eq!(canonical_domain(text).as_deref(), Ok(expected));
        }
        for (text, expected) in [
            ("http://shop.example.com:8080", "write it as shop.example.com,"),
            ("shop.example.com/store", "write it as shop.example.com,"),
            ("a.com,b.com", "one host name at a time"),
            (".example.com", "*.example.com"),
            ("https://me:hunter2@example.com", "has no `@`"),
            ("ftp://example.com", "give a host name"),
            ("{env.HOME}é", "give a host name"),
            ("", "give a host name"),
        ] {
            let error = canonical_domain(text).unwrap_err();
            assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn the_error_for_a_name_suggests_a_valid_one() {
        assert!(name("My_Shop.v2").unwrap_err().ends_with("as in `my-shop-v2`"));
        assert!(name("a/b").unwrap_err().ends_with("inner hyphens"));
    }

    #[test]
    fn variables_can_have_the_names_that_docker_passes_on() {
        for text in ["spring.profiles.active", "my-var", "Logging:Level", "hosts[0]", "2FA_KEY"] {
            assert!(variable(text).is_ok() && !is_shell_variable(text), "{text}");
        }
        for text in ["", "-e", "..", "a b", "a=b", "a\nb", "{name}", "a/b", "$a"] {
            assert!(variable(text).is_err(), "{text}");
        }
    }

    #[test]
    fn ordinary_names_pass() {
        assert_eq!(name("shop-2"), Ok(()));
        assert_eq!(domain("*.shop.example.com"), Ok(()));
        assert_eq!(git_ref("feature/größe#2"), Ok(()));
        assert_eq!(image("localhost:5000/team/shop@sha256:ab12"), Ok(()));
    }
}
