import { Body, Controller, Delete, Module, Param, Put } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { Caller, Needs, type Principal } from '../auth/caller.js';
import { ClusterDto } from '../clusters/cluster.dto.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { ClustersService } from '../clusters/clusters.service.js';
import { Database } from '../database/database.js';
import { RetireRequestDto } from './retirement.dto.js';

@ApiTags('clusters')
@Controller('v1/clusters/:name/retirement')
class RetirementController {
  constructor(
    private readonly database: Database,
    private readonly clusters: ClustersService,
  ) {}

  /** A repeat keeps the first one's time and author, and may change the note. */
  @Put()
  @Needs('admin')
  @ApiOperation({ summary: 'Retire a cluster: no alerts and no scheduled backups' })
  @ApiOkResponse({ type: ClusterDto })
  async retire(
    @Param('name') name: string,
    @Body() { note }: RetireRequestDto,
    @Caller() caller: Principal,
  ): Promise<ClusterDto> {
    await this.clusters.place(name, caller.selector);
    await this.database
      .insertInto('retirements')
      .values({ cluster: name, retiredBy: caller.name, note: note ?? '' })
      .onConflict((conflict) =>
        note === undefined
          ? conflict.doNothing()
          : conflict.column('cluster').doUpdateSet({ note }),
      )
      .execute();
    return this.clusters.get(name, caller.selector);
  }

  @Delete()
  @Needs('admin')
  @ApiOperation({ summary: 'Bring a retired cluster back' })
  @ApiOkResponse({ type: ClusterDto })
  async bringBack(@Param('name') name: string, @Caller() caller: Principal): Promise<ClusterDto> {
    await this.clusters.place(name, caller.selector);
    await this.database.deleteFrom('retirements').where('cluster', '=', name).execute();
    return this.clusters.get(name, caller.selector);
  }
}

@Module({ imports: [ClustersModule], controllers: [RetirementController] })
export class RetirementModule {}
