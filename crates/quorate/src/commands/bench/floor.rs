//! What this machine takes for the steps that no write can do without.

use std::{
    hint::black_box,
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    thread,
    time::Instant,
};

use quorate_crypto::{Digest, Entropy, SecretKey, batch};
use serde::Serialize;

use crate::commands::{Failure, output};

const SAMPLES: usize = 1001;
/// The least that the log writes: one sector, twice.
const BATCH_BYTES: usize = 8192;
const BATCH_SIGNERS: usize = 16;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// A folder on the disk to time
    #[arg(long, default_value = ".")]
    dir: PathBuf,
}

/// Medians, in microseconds.
#[derive(Debug, Serialize)]
struct Floor {
    sync_us: f64,
    sign_us: f64,
    verify_us: f64,
    verify_in_batch_us: f64,
    round_trip_us: f64,
}

fn median(mut step: impl FnMut(usize) -> io::Result<()>) -> io::Result<f64> {
    let time = |sample| {
        let started = Instant::now();
        step(sample).map(|()| started.elapsed())
    };
    let mut times = (0..SAMPLES).map(time).collect::<io::Result<Vec<_>>>()?;
    times.sort();
    Ok((times[SAMPLES / 2].as_secs_f64() * 1e7).round() / 10.0)
}

/// Into space that the file already has, as the log's are.
fn time_sync(dir: &Path) -> io::Result<f64> {
    let file = tempfile::tempfile_in(dir)?;
    (0..SAMPLES).try_for_each(|_| (&file).write_all(&[0; BATCH_BYTES]))?;
    file.sync_all()?;
    median(|sample| {
        file.write_all_at(&[1; BATCH_BYTES], (sample * BATCH_BYTES) as u64)?;
        file.sync_data()
    })
}

fn time_round_trip() -> io::Result<f64> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let mut near = TcpStream::connect(listener.local_addr()?)?;
    let (far, _) = listener.accept()?;
    [&near, &far].iter().try_for_each(|it| it.set_nodelay(true))?;
    thread::spawn(move || io::copy(&mut &far, &mut &far));
    median(|_| near.write_all(&[0; 128]).and_then(|()| near.read_exact(&mut [0; 128])))
}

impl Args {
    pub(super) fn run(self, json: bool) -> Result<(), Failure> {
        let (key, digest) =
            (SecretKey::generate(&mut Entropy::from_seed([0; 32])), Digest([1; 32]));
        let (public, signature) = (key.public(), key.sign(&digest));
        let timed = |step: &dyn Fn() -> bool| {
            median(|_| black_box(step()).then_some(()).ok_or(io::ErrorKind::InvalidData.into()))
        };
        let signers = (1..)
            .take(BATCH_SIGNERS)
            .map(|it| SecretKey::generate(&mut Entropy::from_seed([it; 32])));
        let signed = Vec::from_iter(signers.map(|it| (it.sign(&digest), digest, it.public())));
        let batch_us = timed(&|| batch::all_verify(black_box(&signed))).map_err(Failure::new)?;
        let cannot_sync = |error| Failure::new(format!("{}: {error}", self.dir.display()));
        let floor = Floor {
            sync_us: time_sync(&self.dir).map_err(cannot_sync)?,
            sign_us: timed(&|| key.sign(black_box(&digest)) == signature).map_err(Failure::new)?,
            verify_us: timed(&|| public.verifies(black_box(&digest), &signature))
                .map_err(Failure::new)?,
            verify_in_batch_us: (batch_us * 10.0 / BATCH_SIGNERS as f64).round() / 10.0,
            round_trip_us: time_round_trip().map_err(Failure::new)?,
        };
        let Floor { sync_us, sign_us, verify_us, verify_in_batch_us, round_trip_us } = floor;
        let text = format!(
            "a sync of 8 KiB        {sync_us:>7.1} µs\n\
             a signature            {sign_us:>7.1} µs\n\
             its verification       {verify_us:>7.1} µs\n\
             the same, among {BATCH_SIGNERS}     {verify_in_batch_us:>7.1} µs\n\
             a loopback round trip  {round_trip_us:>7.1} µs"
        );
        output::report(json, &floor, text)
    }
}
