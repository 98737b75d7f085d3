from pathlib import Path

from experiments.jobs import logged

from ovb.knee._settings import KneeSettings
from ovb.knee.phantom._people import draw_people, write_clinical

with logged(snakemake):
    settings, out = KneeSettings.parse(snakemake.params.settings), Path(snakemake.output[0])
    visits = settings.cohort.visits
    people = draw_people(settings.synthetic, visits, settings.cohort.side)
    if package := snakemake.wildcards.get("package"):
        from ovb.knee.phantom._download import write_package

        share = people[int(package) :: snakemake.params.packages]
        write_package(share, visits, settings.synthetic, out, archive=int(package) % 2 == 1)
    else:
        write_clinical(people, visits, out)
