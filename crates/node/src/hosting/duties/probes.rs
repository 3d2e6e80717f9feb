//! Probing something that the cluster does not host.

use std::{sync::Arc, time::Duration};

use quorate_hosting::Target;
use quorate_services::hosting::{
    manager::{Sight, Watch, Word},
    read,
};
use quorate_wire::{
    Hooks, Protocol, Site,
    iiop::{Iiop, Object, Options},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    time::{Instant, sleep_until, timeout},
};

use super::{Duties, reach};

const MAX_GREETING_BYTES: u64 = 1024;

impl Duties {
    pub(super) async fn probe(self, name: String, watch: Watch) {
        let [every, slow, patience] =
            [watch.every_ms, watch.slow_ms, watch.timeout_ms].map(Duration::from_millis);
        loop {
            let began = Instant::now();
            let probed = timeout(patience, probe(&watch.target)).await;
            let took = format!("it answered in {} ms", began.elapsed().as_millis());
            let (sight, why) = match probed {
                Ok(Ok(())) => (if began.elapsed() < slow { Sight::Up } else { Sight::Slow }, took),
                Ok(Err(why)) => (Sight::Down, why),
                Err(_) => (Sight::Down, format!("it gave no answer in {patience:?}")),
            };
            let (wanted, me) = (name.clone(), self.me);
            let told = self.look(move |view| read::watch(view, &wanted)?.sights.remove(&me)).await;
            if told != Some(sight) {
                self.tell(Word::Probed { watch: name.clone(), sight, why }).await;
            }
            sleep_until(began + every).await;
        }
    }
}

async fn probe(target: &str) -> Result<(), String> {
    match target.parse()? {
        Target::Web(url) => match reach::send(&url, None).await? {
            200..400 => Ok(()),
            status => Err(format!("it answered with the status {status}")),
        },
        Target::Tcp(address) => reach::connect(&address).await.map(drop),
        Target::Smtp(address) => {
            let (mut stream, mut line) = (reach::connect(&address).await?, Vec::new());
            let mut reader = BufReader::new((&mut stream).take(MAX_GREETING_BYTES));
            reader.read_until(b'\n', &mut line).await.map_err(|error| error.to_string())?;
            drop(stream.write_all(b"QUIT\r\n").await);
            let is_ready = line.starts_with(b"220");
            is_ready
                .then_some(())
                .ok_or_else(|| format!("its greeting was \"{}\"", line.trim_ascii().escape_ascii()))
        }
        Target::Corba { address, key } => {
            let address =
                reach::connect(&address).await?.peer_addr().map_err(|error| error.to_string())?;
            // Finding a copy ready is asking it whether its objects exist.
            let options =
                Options { objects: [(key, Object::default())].into(), ..Options::default() };
            let connected =
                Arc::new(Iiop::new(&options)).connect(Site::at(address).into(), Hooks::default());
            connected.await.map(drop).map_err(|broken| broken.to_string())
        }
    }
}
