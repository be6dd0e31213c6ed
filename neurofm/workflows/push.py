import logging
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from neurofm.config.settings import checked
from neurofm.errors import InputError, joined
from neurofm.workflows.arguments import Folders, locations

log = logging.getLogger(__name__)


@checked
def push(
    model: str | Path,
    *,
    to: str,
    results: Folders = (),
    public: bool = False,
    trust_code: bool = False,
    overwrite: bool = False,
) -> str:
    """Put a trained model and its card on the Hugging Face Hub.

    Its config.json goes too, which lists the ids of the subjects that it has seen.

    Args:
        model: A model or run folder, or a .ckpt file.
        to: Its name there, as OWNER/NAME.
        results: Folders that benchmark wrote, whose tables and verdicts go into the card.
        public: Let anyone see it. By default, it is private.
        trust_code: Follow import paths in the model.
        overwrite: Replace the files of a model that is there already.

    Returns:
        Its address.

    Example:
        >>> neurofm.push("runs/tuned", to="my-lab/my-model")  # doctest: +SKIP
    """
    from neurofm.checkpoints import hub
    from neurofm.checkpoints.card import CARD, card_text
    from neurofm.checkpoints.checkpoint import save_checkpoint
    from neurofm.checkpoints.spec import saved_checkpoint
    from neurofm.files import is_sealed, write_sealed
    from neurofm.reporting.markdown import as_markdown
    from neurofm.reporting.sections import sections
    from neurofm.results.tables import read_tables

    checkpoint, scores = saved_checkpoint(model, trust_code), ""
    if checkpoint.maker != "neurofm":
        raise InputError(f"{model} holds someone else's weights. Push a model that neurofm saved.")
    own_card = checkpoint.folder / CARD
    is_edited = checkpoint.loaded is None and own_card.is_file() and not is_sealed(own_card)
    if results and is_edited:
        raise InputError(f"{own_card} has been edited, so it goes as it is. Leave out --results.")
    if results:
        tables = read_tables([Path(each) for each in locations(results)])
        scored = {name.partition(":")[0] for name in tables["results"]["model"]}
        if (name := checkpoint.metadata.model.name) not in scored:
            raise InputError(f"Those results are of {joined(sorted(scored))}, and not of {name}.")
        scores = "\n" + as_markdown(sections(tables), level=3)
    hub.check_free(to, public=public, overwrite=overwrite)
    with TemporaryDirectory() as scratch:
        folder, arrays = Path(scratch, "model"), checkpoint.arrays()
        save_checkpoint(folder, checkpoint.metadata, arrays)
        if is_edited:
            shutil.copyfile(own_card, folder / CARD)
        else:
            write_sealed(folder / CARD, card_text(checkpoint.metadata, arrays, scores))
        address = hub.upload(folder, to, public=public)
    log.info("Pushed %s to %s.", model, address)
    return address
