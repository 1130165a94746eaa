from hpcsim.modelling import Parameter, SiteModel, below, chance, kernel, put, state_at, towards

BARE, TREE, FIRE = range(3)


@kernel
def turn(grid, site, rules, stream):
    if state_at(grid, site) == FIRE:
        put(grid, site, BARE)
        for way in range(4):
            if state_at(grid, towards(grid, site, way)) == TREE:
                put(grid, towards(grid, site, way), FIRE)
    elif chance(stream, rules.lightning):
        put(grid, site, FIRE)
    else:
        neighbour = towards(grid, site, below(stream, 4))
        if state_at(grid, neighbour) == BARE and chance(stream, rules.seeding):
            put(grid, neighbour, TREE)


class ForestFire(SiteModel):
    species = ("bare", "tree", "fire")
    parameters = {"seeding": Parameter(0.5, high=1), "lightning": Parameter(0.001, high=1)}
    initial = {"tree": 0.5}
    turn = turn
