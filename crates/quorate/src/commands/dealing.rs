//! Making a cluster and its RSA keys, for `init`, `dev` and `keys deal`.

use std::{env, io::IsTerminal, path::Path, sync::mpsc, thread, time::Duration};

use indicatif::{ProgressBar, ProgressStyle};
use quorate_client::files;
use quorate_node::{NewCluster, NodeError, Primes};

use super::{Failure, output};

/// Names a file of primes to use instead of fresh ones. It is for tests.
const STORED_PRIMES: &str = "QUORATE_TEST_PRIMES";
const SPIN: Duration = Duration::from_millis(100);

pub(crate) fn create(cluster: NewCluster, dir: &Path) -> Result<(), Failure> {
    with_primes(|primes| cluster.primes(primes).create(dir))
}

/// Shows the search for any primes, until `deal` drops them.
pub(crate) fn with_primes<T>(
    deal: impl FnOnce(Primes) -> Result<T, NodeError>,
) -> Result<T, Failure> {
    let stored = env::var_os(STORED_PRIMES).filter(|file| !file.is_empty());
    let stored = stored.map(|file| files::read_text(Path::new(&file))).transpose()?;
    if stored.is_some() {
        output::note(format_args!(
            "warning: {STORED_PRIMES} is set, so the cluster's RSA keys are no secret"
        ));
    }
    let (progress, steps) = mpsc::channel();
    let primes = Primes { stored: stored.map(|text| text.to_string()), progress: Some(progress) };
    thread::scope(|scope| {
        scope.spawn(move || show_search(&steps));
        deal(primes).map_err(Failure::new)
    })
}

fn show_search(steps: &mpsc::Receiver<usize>) {
    let Ok(wanted) = steps.recv() else { return };
    if !std::io::stderr().is_terminal() {
        return output::note("making the cluster's RSA keys");
    }
    let template = "{spinner} making the cluster's RSA keys {bar:20} {pos}/{len} primes, {elapsed}";
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = ProgressBar::new(wanted as u64).with_style(style);
    bar.enable_steady_tick(SPIN);
    steps.iter().for_each(|_| bar.inc(1));
    bar.finish_and_clear();
}
