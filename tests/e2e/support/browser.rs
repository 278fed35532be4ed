//! Chromium, driven by its DevTools protocol over a pipe.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Command, Stdio};

use base64::prelude::*;

use super::*;

const CHROMIUM: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/support/chromium.sh");

pub struct Browser {
    origin: String,
    session: Value,
    pipes: RefCell<(Process, BufReader<ChildStdout>)>,
    /// Holds exceptions, and what the content security policy has blocked.
    errors: RefCell<Vec<String>>,
    /// Connects Chromium's network namespace to Cutover's port.
    _relay: Process,
}

impl Browser {
    pub fn start(cutover: &Cutover) -> Self {
        let socket = format!("browser-{}.sock", uuid::Uuid::now_v7().simple());
        let relay = Command::new("socat")
            .arg(format!("UNIX-LISTEN:{socket},backlog=64,fork"))
            .arg(format!("TCP:127.0.0.1:{}", cutover.port))
            .current_dir(cutover.path(""))
            .stderr(Stdio::null())
            .spawn()
            .map(Process)
            .unwrap();
        wait_until("the relay", || cutover.path(&socket).exists());
        let mut child = Command::new(CHROMIUM)
            .args([cutover.port.to_string(), socket])
            .current_dir(cutover.path(""))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let responses = BufReader::new(child.stdout.take().unwrap());
        let mut browser = Self {
            origin: format!("http://127.0.0.1:{}", cutover.port),
            session: Value::Null,
            pipes: (Process(child), responses).into(),
            errors: RefCell::default(),
            _relay: relay,
        };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        browser.session = browser.call(
            "Target.attachToTarget",
            json!({"targetId": target["targetId"], "flatten": true}),
        )["sessionId"]
            .clone();
        browser.call("Runtime.enable", json!({}));
        browser.call("Log.enable", json!({}));
        browser.device(1280, "light");
        browser
    }

    fn call(&self, method: &str, params: Value) -> Value {
        let (process, responses) = &mut *self.pipes.borrow_mut();
        let mut request = json!({"id": 1, "method": method, "params": params});
        if !self.session.is_null() {
            request["sessionId"] = self.session.clone();
        }
        process.0.stdin.as_mut().unwrap().write_all(format!("{request}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            assert!(responses.read_until(0, &mut bytes).unwrap() > 0, "Chromium has ended");
            let message: Value = serde_json::from_slice(&bytes[..bytes.len() - 1]).unwrap();
            if message["id"] == 1 {
                return message["result"].clone();
            } else if message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["source"] == "security"
            {
                self.errors.borrow_mut().push(message.to_string());
            }
        }
    }

    pub fn device(&self, width: u32, scheme: &str) {
        self.call(
            "Emulation.setDeviceMetricsOverride",
            json!({"width": width, "height": 760, "deviceScaleFactor": 1, "mobile": false}),
        );
        self.call(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        );
    }

    /// Evaluates JavaScript. Returns `null` while the browser is loading another page.
    pub fn eval(&self, expression: &str) -> Value {
        let params = json!({"expression": expression, "returnByValue": true});
        self.call("Runtime.evaluate", params)["result"]["value"].take()
    }

    #[track_caller]
    pub fn until(&self, condition: &str) {
        wait_until(condition, || {
            self.eval(&format!("document.readyState == 'complete' && !!({condition})")) == true
        });
    }

    pub fn open(&self, path: &str) {
        self.eval("window.isOld = true");
        self.call("Page.navigate", json!({"url": format!("{}{path}", self.origin)}));
        self.until("!window.isOld");
    }

    /// Waits, with no reload, until the text is shown inside `selector`.
    #[track_caller]
    pub fn sees(&self, selector: &str, text: &str) {
        self.until(&format!(
            "document.querySelector({})?.innerText.includes({})",
            json!(selector),
            json!(text)
        ));
    }

    /// Presses the first button or link with this label, once it is there.
    #[track_caller]
    pub fn press(&self, label: &str) {
        let found = format!(
            "[...document.querySelectorAll('button, a')].find(it => it.innerText == {} && \
             it.checkVisibility())",
            json!(label)
        );
        self.until(&format!("(it => it && (it.click(), true))({found})"));
    }

    /// Types each text into a field, with Tab between them, and ends with Enter.
    pub fn fill(&self, first_field: &str, texts: &[&str]) {
        self.eval(&format!("document.querySelector({}).focus()", json!(first_field)));
        for (index, text) in texts.iter().enumerate() {
            self.call("Input.insertText", json!({"text": text}));
            let (key, code, typed) =
                if index + 1 < texts.len() { ("Tab", 9, "") } else { ("Enter", 13, "\r") };
            let event = json!({
                "type": "keyDown",
                "key": key,
                "windowsVirtualKeyCode": code,
                "text": typed,
            });
            self.call("Input.dispatchKeyEvent", event);
        }
    }

    /// Checks that the page fits its window and has caused no error, and saves a screenshot.
    #[track_caller]
    pub fn check_and_screenshot(&self, name: &str) {
        assert_eq!(
            self.eval("document.documentElement.scrollWidth <= innerWidth"),
            true,
            "{name} is too wide"
        );
        let whole = self.eval(
            "({x: 0, y: 0, width: innerWidth, height: document.documentElement.scrollHeight, \
             scale: 1})",
        );
        let shot = self
            .call("Page.captureScreenshot", json!({"clip": whole, "captureBeyondViewport": true}));
        let file = format!("{}/{name}.png", env!("CARGO_TARGET_TMPDIR"));
        std::fs::write(file, BASE64_STANDARD.decode(shot["data"].as_str().unwrap()).unwrap())
            .unwrap();
        assert_eq!(*self.errors.borrow(), [""; 0]);
    }
}
