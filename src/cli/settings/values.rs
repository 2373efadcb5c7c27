//! Values that still hold what a shell would have removed or replaced.

use std::ffi::OsStr;
use std::path::Path;

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Command, ValueHint};

const QUOTES: [char; 7] = ['"', '\'', '`', '“', '”', '‘', '’'];

pub(super) fn check(command: &Command, matches: &ArgMatches) -> Result<(), String> {
    for flag in command.get_arguments().filter(|flag| flag.get_action().takes_values()) {
        let id = flag.get_id().as_str();
        for value in matches.get_raw(id).into_iter().flatten() {
            let Some(flaw) = flaw_in_value(flag, value) else { continue };
            let setting = match (matches.value_source(id), flag.get_env(), flag.get_long()) {
                (Some(ValueSource::EnvVariable), Some(name), _) => name.display().to_string(),
                (_, _, Some(long)) => format!("--{long}"),
                _ => "the directory".to_owned(),
            };
            return Err(format!(
                "{setting} has {flaw}: {value:?}. Correct it, or if that is what it is really \
                 called, as after an earlier run with this setting, add --verbatim"
            ));
        }
    }
    Ok(())
}

fn flaw_in_value(flag: &Arg, value: &OsStr) -> Option<&'static str> {
    let kind = flag.get_value_names().and_then(<[_]>::first).map_or("", |name| name.as_str());
    let is_directory = flag.get_value_hint() == ValueHint::DirPath;
    // Such an argument names what exists, as in `member remove NAME`.
    if flag.is_positional() && !is_directory {
        return None;
    }
    // A `--data-dir` that exists proves nothing, since the same mistake may have made it.
    if (flag.is_positional() || kind == "FILE") && Path::new(value).exists() {
        return None;
    }
    let text = value.to_string_lossy();
    // These flags ignore white space, so there it does no harm.
    if matches!(kind, "SIZE" | "TIME")
        || matches!(flag.get_long(), Some("cluster" | "join" | "advertise"))
    {
        return text.split('=').map(str::trim).find_map(flaw);
    }
    flaw(&text)
}

fn flaw(text: &str) -> Option<&'static str> {
    let text = text.strip_prefix("unix:").unwrap_or(text);
    // A path is often put together from several variables, so each of its parts counts.
    let is_at_an_edge = |is_stray: fn(char) -> bool| {
        text.split('/').any(|part| part.starts_with(is_stray) || part.ends_with(is_stray))
    };
    if is_at_an_edge(|c| c == '\r') {
        Some("a carriage return left on, as from a file with Windows line ends")
    } else if is_at_an_edge(|c| QUOTES.contains(&c)) {
        Some("quotes left on")
    } else if has_variable(text) {
        Some("a variable that was not expanded")
    } else if text == "~" || text.starts_with("~/") {
        Some("a ~ that was not expanded")
    } else if is_at_an_edge(|c| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')) {
        Some("white space left on")
    } else if text.contains(" # ") {
        Some("a comment left on")
    } else {
        None
    }
}

/// As a shell, Kubernetes, a template, Windows or systemd writes one.
fn has_variable(text: &str) -> bool {
    let is_letter = |c: char| c.is_ascii_alphabetic() || c == '_';
    let after = |sign| text.split(sign).skip(1);
    let is_of_shell = |rest: &str| rest.starts_with(|c| is_letter(c) || c == '(' || c == '{');
    let is_of_windows = |name: &str| name.len() > 2 && name.chars().all(is_letter);
    let is_of_systemd = |rest: &str| {
        rest.strip_prefix(is_letter).is_some_and(|it| !it.starts_with(char::is_alphanumeric))
    };
    after('$').any(is_of_shell)
        || text.contains("{{")
        || text.rsplit_once('%').is_some_and(|(it, _)| it.split('%').skip(1).any(is_of_windows))
        || after('%').any(is_of_systemd)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_shell_would_have_replaced_is_found() {
        let variables = ["$HOME/a", "a/${X}", "n$(N)", "%AppData%/a", "a/%i", "{{ .Name }}", "~/a"];
        let strays = ["\"a\"", "a/'b'", "“a”", "a\r", "a\r/b", " a", "a\n", "unix:\"a\"", "a # b"];
        for text in variables.into_iter().chain(strays) {
            assert!(flaw(text).is_some(), "{text:?}");
        }
    }

    #[test]
    fn ordinary_names_pass() {
        for text in
            ["/home/o'brien", "My Data/a", r"\\host\c$\a", "a%20b%C3%A9", "100%", "a~", "#1"]
        {
            assert_eq!(flaw(text), None, "{text:?}");
        }
    }
}
