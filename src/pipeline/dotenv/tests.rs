//! Tests of reading and writing files of variables.

use std::process::Command;

use super::*;

fn variables(pairs: &[(&str, &str)]) -> Variables {
    pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect()
}

fn read(file: &str) -> Result<Import, String> {
    parse(file.as_bytes(), &Options::default())
}

fn read_as(format: Format, file: &str) -> Import {
    let environment = variables(&[("OUTER", "outside")]);
    parse(file.as_bytes(), &Options { format: Some(format), environment, ..Options::default() })
        .unwrap()
}

fn expanded(file: &str) -> Result<Import, String> {
    let environment = variables(&[("OUTER", "outside"), ("PW", "not this")]);
    parse(file.as_bytes(), &Options { expand: true, environment, ..Options::default() })
}

fn without_warnings(pairs: &[(&str, &str)]) -> Import {
    Import { variables: variables(pairs), warnings: Vec::new() }
}

const SPECIAL_VALUES: [(&str, &str); 4] =
    [("A", "it's $5 & `more`!"), ("B", "one\ntwo"), ("C", "a \"b\" #c \\d"), ("D", "")];

#[test]
fn quotes_comments_and_line_endings_are_parsed() {
    let file = "\u{feff}# note\r\nexport A=1.10\r\n\r\n B = two words # why\r\nC=a#b\r\n\
                D=\"x\\n\\\"y\\\" # kept\" # dropped\r\nE='$HOME\\n'\r\nF=\"one\r\ntwo\"\r\nG=\r\n\
                H=a=b\r\nI= # nothing\r\n\u{feff}spring.profiles.active=C:\\dir\r\nexport=no";
    let expected = without_warnings(&[
        ("A", "1.10"),
        ("B", "two words"),
        ("C", "a#b"),
        ("D", "x\n\"y\" # kept"),
        ("E", "$HOME\\n"),
        ("F", "one\ntwo"),
        ("G", ""),
        ("H", "a=b"),
        ("I", ""),
        ("spring.profiles.active", "C:\\dir"),
        ("export", "no"),
    ]);
    assert_eq!(read(&write(&expected.variables)).as_ref(), Ok(&expected));
    assert_eq!(read(file), Ok(expected));
}

#[test]
fn a_control_character_is_written_as_an_escape() {
    let expected = without_warnings(&[("A", "\x1b[2J it's\n\u{9b}\\")]);
    let written = write(&expected.variables);
    assert!(!written.trim_end().contains(char::is_control), "{written}");
    assert_eq!(read(&written), Ok(expected));
}

#[test]
fn dokkus_exports_are_read_in_each_of_their_formats() {
    let quoted = ["A='it'\\''s $5 & `more`!'", "B='one\ntwo'", "C='a \"b\" #c \\d'", "D=''"];
    let concatenated =
        |prefix: &str, between: &str| quoted.map(|one| format!("{prefix}{one}")).join(between);
    let envfile = r#"A="it's \$5 & \`more\`\!"
B="one\ntwo"
C="a \"b\" #c \\d"
D="""#;
    let list =
        SPECIAL_VALUES.map(|(name, value)| serde_json::json!({"name": name, "value": value}));
    for file in [
        concatenated("export ", "\n"),
        concatenated("", " "),
        concatenated("--env=", " "),
        envfile.into(),
        serde_json::to_string_pretty(&variables(&SPECIAL_VALUES)).unwrap(),
        serde_json::json!(list).to_string(),
        serde_json::json!(SPECIAL_VALUES.map(|(name, value)| format!("{name}={value}")))
            .to_string(),
    ] {
        assert_eq!(read(&file), Ok(without_warnings(&SPECIAL_VALUES)), "{file}");
    }
}

#[test]
fn doubled_backslashes_are_read_as_one_only_in_heroku_exports() {
    let file = "A=\"it's \\$5 & \\`more\\`\\!\"\nB=\"one\\ntwo\"\nC='a \"b\" #c \\\\d'\nD=\n";
    let import = read(file).unwrap();
    assert_eq!(import.variables, variables(&SPECIAL_VALUES));
    assert!(import.warnings[0].contains("one backslash in C. To keep both, add --format dotenv"));
    assert_eq!(read_as(Format::Heroku, file), without_warnings(&SPECIAL_VALUES));
    assert_eq!(read_as(Format::Dotenv, "C='\\\\d'").variables["C"], "\\\\d");
    for not_from_heroku in ["C='\\\\d'\nE=\"plain\"", "export C='\\\\d'", "C='\\\\d'\nE='\\d'"] {
        assert_eq!(read(not_from_heroku).unwrap().variables["C"], "\\\\d", "{not_from_heroku}");
    }
}

#[test]
fn the_exports_of_real_shells_are_parsed() {
    let mut values = variables(&SPECIAL_VALUES);
    values.extend(variables(&[("E", "''é\t\x1b\\n'"), ("F", "${A} $(id) \\")]));
    for shell in ["bash", "dash"] {
        let mut command = Command::new(format!("/bin/{shell}"));
        let file = command.args(["-c", "export -p"]).env_clear().envs(&values).output().unwrap();
        for format in [None, Some(Format::Shell)] {
            let mut import =
                parse(&file.stdout, &Options { format, ..Options::default() }).unwrap();
            import.variables.retain(|name, _| name.len() == 1 && name != "_");
            assert_eq!(import.variables, values, "{shell}");
        }
    }
}

#[test]
fn vercel_escapes_only_line_ends() {
    let file = "# Created by Vercel CLI\nA=\"say \"hi\" to $USER\\\\\"\nB=\"one\\ntwo\"\n\
                C=\"{\"key\":\"a\\nb\"}\"\nADDED=later\n";
    let expected = [
        ("A", "say \"hi\" to $USER\\\\"),
        ("B", "one\ntwo"),
        ("C", "{\"key\":\"a\\nb\"}"),
        ("ADDED", "later"),
    ];
    assert_eq!(read(file), Ok(without_warnings(&expected)));
}

#[test]
fn syntax_that_only_one_tool_writes_needs_no_format() {
    let file = "set -a\n; systemd's comment\nA=-Xmx1g \\\n  -Da=b\nB='Let\\'s go'\n\
                C=\"\"\"one\n\"two\" 3\"\"\"\nexport D=$'a\\tb';export E='e';\nexport E\n";
    let expected = [
        ("A", "-Xmx1g   -Da=b"),
        ("B", "Let's go"),
        ("C", "one\n\"two\" 3"),
        ("D", "a\tb"),
        ("E", "e"),
    ];
    assert_eq!(read(file), Ok(without_warnings(&expected)));
}

#[test]
fn an_explicit_format_resolves_ambiguous_syntax() {
    assert_eq!(
        read_as(Format::Docker, "A=\"x\" # y \nB=it's $A\nOUTER\n"),
        without_warnings(&[("A", "\"x\" # y "), ("B", "it's $A"), ("OUTER", "outside")])
    );
    assert_eq!(
        read_as(Format::Compose, "A=pa$$word # why\nB: two\nOUTER\n"),
        without_warnings(&[("A", "pa$word"), ("B", "two"), ("OUTER", "outside")])
    );
    assert_eq!(
        read_as(Format::Systemd, "A=one\\\ntwo #3 $B \nB=\"a\\nb\" 'c'\nC=a\\\\b\n"),
        without_warnings(&[("A", "onetwo #3 $B"), ("B", "a\\nbc"), ("C", "a\\b")])
    );
    assert_eq!(
        read_as(Format::Shell, "export A=a\\ b B=x\"y\\n\"'z'\n"),
        without_warnings(&[("A", "a b"), ("B", "xy\\nz")])
    );
}

#[test]
fn text_that_is_kept_as_written_gets_a_warning() {
    for (file, value, warning) in [
        ("A=postgres://u:${PW}@db", "postgres://u:${PW}@db", "line 1: A has ${PW}, which is kept"),
        ("\nA=\"${PW:-hunter2}\"", "${PW:-hunter2}", "line 2: A has ${PW}, which is kept"),
        ("A=$HOME/bin", "$HOME/bin", "A has $HOME, which is kept"),
        ("A=$(cat hunter2)", "$(cat hunter2)", "A has $(…), which is kept"),
        ("A=`cat hunter2`", "cat hunter2", "nothing is run"),
        ("A=pa$$hunter2", "pa$$hunter2", "--format compose"),
        ("export A=a\\ b", "a\\ b", "--format shell"),
        ("export A=1 B=2", "1 B=2", "--format shell"),
        ("A=C:\\", "C:\\", "--format systemd"),
        ("A=“x”", "“x”", "curly quotes"),
        ("A=1\nA=2", "2", "line 2: A is set again"),
        ("declare -x OLDPWD\nA=1", "1", "OLDPWD has no value"),
        ("{\"A\": 1,\n\"B\": null}", "1", "line 2: B has no value"),
    ] {
        let import = read(file).unwrap();
        assert_eq!(import.variables["A"], value);
        let [message] = &import.warnings[..] else { panic!("{file}: {:?}", import.warnings) };
        assert!(message.contains(warning) && !message.contains("hunter2"), "{message}");
    }
    assert_eq!(read("A=${B}:${C}").unwrap().warnings.len(), 2);
    assert_eq!(read("A='${B}'\nB=\"\\${C}\"\nC=5$ or $5").unwrap().warnings, [""; 0]);
    let secret = parse(b"A=pa$hunter2", &Options { secret: true, ..Options::default() }).unwrap();
    assert!(secret.warnings[0].starts_with("line 1: A has $…, which"));
}

#[test]
fn references_are_expanded_from_the_file_and_then_the_environment() {
    let file = "PW='p${X}'\nEMPTY=\nA=u:${PW}@${OUTER}\n\
                B=\"${NONE:-${OUTER}} ${EMPTY-x}${EMPTY:-y}\"\n\
                C=${PW:+set}${NONE+set}\nD=\"\\${PW}\"\n";
    let expected = [
        ("PW", "p${X}"),
        ("EMPTY", ""),
        ("A", "u:p${X}@outside"),
        ("B", "outside y"),
        ("C", "set"),
        ("D", "${PW}"),
    ];
    assert_eq!(expanded(file), Ok(without_warnings(&expected)));
    let doubling: String = (1..40).map(|n| format!("A{n}=${{A{0}}}${{A{0}}}\n", n - 1)).collect();
    for (file, error) in [
        ("A=${LATER}\nLATER=1", "line 1: A needs ${LATER}, which is set neither"),
        ("A=${PW/a/b}", "cannot be expanded"),
        ("A=${PW", "never closed"),
        (&format!("A={}x{}", "${N:-".repeat(999), "}".repeat(999)), "cannot be expanded"),
        (&format!("A0=x\n{doubling}"), "longer than 120 KiB"),
    ] {
        assert!(expanded(file).unwrap_err().contains(error), "{file}");
    }
}

#[test]
fn an_error_gives_its_line_and_advice_but_never_the_value() {
    for (file, expected) in [
        ("A=1\nhunter2\n", "line 2: expected NAME=value. To take a bare name"),
        ("A=1\n\nB=\"hunter2\n", "line 3: the value of B opens a \" that is never closed"),
        ("A='hunter'2\n", "line 1: the value of A continues after its closing '"),
        ("A=\"{\"a\":\"hunter2\"}\"\n", "--format docker"),
        ("A B=hunter2\n", "line 1: expected one name before the `=`"),
        ("A=-----BEGIN\nhunter2+/x==\n", "line 2: that is not a valid variable name"),
        ("=== shop Config Vars\nA: hunter2\n", "`heroku config --json`"),
        ("A:   hunter2=\n", "this is YAML, or a table"),
        ("services:\n  web:\n", "line 1: this is YAML"),
        ("- A=hunter2\n", "this is YAML"),
        ("```sh\nA=hunter2\n```", "a Markdown code fence"),
        ("// note\n{}", "a comment starts with #"),
        ("[Service]\n", "no sections"),
        ("Environment=\"A=hunter2\"\n", "a systemd unit"),
        ("{\"A\": \"hunter2\",\n}", "line 2: the JSON cannot be read"),
        ("{\"A\": \"x\",\n\"B\": 1.10}", "line 2: the value of B is not text"),
        ("[{\"A\": \"hunter2\"}]", "needs a \"name\" and a \"value\""),
    ] {
        let error = read(file).unwrap_err();
        assert!(error.contains(expected) && !error.contains("hunter"), "{file}: {error}");
    }
}

#[test]
fn a_value_that_parsing_may_damage_gets_a_warning() {
    for (file, warning) in [(r##"J={"a": "b #c"}"##, "cut off"), (r#"P="C:\new""#, "Windows path")]
    {
        assert!(read(file).unwrap().warnings[0].contains(warning), "{file}");
    }
    assert_eq!(read("A=b # c\nP='C:\\new'\nQ=\"C:\\\\new\"").unwrap().warnings, [""; 0]);
}
