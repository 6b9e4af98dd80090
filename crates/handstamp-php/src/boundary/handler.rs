//! The calls of our save handler, most of which the guard makes too.

use super::{
    run::{Orders, answer, answer_either_way, drive, drive_long_way, run, text},
    user::User,
};
use crate::{
    facts::Slice,
    request::{Collection, Destruction, Maker, OldSession, Opening, Stage},
};

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_open(save_path: Slice) -> Orders {
    // SAFETY: by this module's contract.
    let save_path = unsafe { text(save_path) };
    answer_either_way(Stage::Starting, |request| {
        request.note_save_path(&save_path);
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_id_made(id: Slice, maker: Maker, bits: usize) -> Orders {
    // SAFETY: by this module's contract.
    let id = unsafe { text(id) };
    answer(Stage::Handling, |request| {
        request.id_made(id.into(), maker, bits);
        Ok(())
    })
}

/// `key` is PHP's ID as a subclass of `SessionHandler` has passed it on.
#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_read(id: Slice, key: Slice, opening: Opening) -> Orders {
    // SAFETY: by this module's contract.
    let (id, key) = unsafe { (text(id), text(key)) };
    answer_either_way(Stage::Starting, |request| {
        drive(request, Stage::Starting, async |request| {
            request.read_either_way(&id, &key, opening).await
        })
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_started(user: User) -> Orders {
    // SAFETY: by this module's contract.
    let user = unsafe { user.get() };
    run(Stage::Starting, async |request| request.started(user).await)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_write(data: Slice, user: User) -> Orders {
    // SAFETY: by this module's contract.
    let (data, user) = unsafe { (data.get().unwrap_or_default(), user.get()) };
    answer_either_way(Stage::Saving, |request| {
        if request.write_short(data, user.as_ref()) {
            return Ok(());
        }
        drive_long_way(request, Stage::Saving, async |request| {
            request.write(data, user).await
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_close() -> Orders {
    answer_either_way(Stage::Saving, |request| {
        drive(request, Stage::Saving, async |request| {
            request.close_either_way().await
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_destroy(by: Destruction) -> Orders {
    run(Stage::Handling, async |request| request.destroy(by).await)
}

#[unsafe(no_mangle)]
extern "C" fn handstamp_collect(collection: Collection) -> Orders {
    run(Stage::Handling, async |request| {
        request.collect(collection).await
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn handstamp_regenerated(id: Slice, old: OldSession) -> Orders {
    // SAFETY: by this module's contract.
    let id = unsafe { text(id) };
    run(Stage::Handling, async |request| {
        request.regenerated(id.into(), old).await
    })
}
